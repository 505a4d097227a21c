"""Tabs whose pages may be built when they are first needed."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QTabBar, QVBoxLayout, QWidget


class Pages(QWidget):
    """A tab bar with the Qt name `name`, over one page at a time.

    Unlike Qt's stack, it keeps its children in the order of their making. Where two pages use
    one Qt name, ``findChild`` therefore always finds that of the older page.
    """

    turned = Signal(str)

    def __init__(self, name: str) -> None:
        super().__init__()
        self.bar = QTabBar()
        self.bar.setObjectName(name)
        self.bar.setDrawBase(False)
        self.bar.setUsesScrollButtons(False)
        self.bar.setElideMode(Qt.TextElideMode.ElideRight)
        self._pages: dict[str, QWidget | Callable[[], QWidget]] = {}
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(4)
        self._layout.addWidget(self.bar)
        self.bar.currentChanged.connect(self._turn)

    @property
    def title(self) -> str:
        """That of the page on show."""
        return self.bar.tabText(self.bar.currentIndex())

    def add(self, pages: dict[str, Any], tooltips: dict[str, str]) -> None:
        """Append pages by title: widgets, or functions that make one."""
        self._pages |= pages
        for page in pages.values():
            if isinstance(page, QWidget):
                self._layout.addWidget(page, 1)
                page.hide()
        for title in pages:
            self.bar.setTabToolTip(self.bar.addTab(title), tooltips[title])

    def page(self, title: str) -> Any:
        page = self._pages[title]
        if not isinstance(page, QWidget):
            page = self._pages[title] = page()
            self._layout.addWidget(page, 1)
            page.setVisible(title == self.title)
        return page

    def turn_to(self, title: str) -> Any:
        """Show a page, and return it."""
        self.bar.setCurrentIndex(list(self._pages).index(title))
        return self.page(title)

    def _turn(self) -> None:
        shown = self.page(self.title)
        for page in self._pages.values():
            if isinstance(page, QWidget) and page is not shown:
                page.hide()
        shown.show()
        self.turned.emit(self.title)
