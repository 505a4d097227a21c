# What scripts/run, scripts/test and .ci/run share. Source it; it defines `root` and functions.
#
#   PYTHON        the interpreter that makes the environment (default: python3)
#   CONVINV_VENV  where the environment goes (default: .venv in the checkout)
#   CONVINV_QT    pyqt5 or pyqt6 (default: pyqt5; pyqt6 on Linux on ARM, which has no PyQt5)

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export PIP_DISABLE_PIP_VERSION_CHECK=1
# Installing skips byte-compilation, so Python must be free to keep what it compiles on first use.
unset PYTHONDONTWRITEBYTECODE

# What Qt's X11 plug-in and napari's OpenGL canvas load, by Debian's and Ubuntu's names.
qt_packages="libgl1 libegl1 libgl1-mesa-dri libglib2.0-0 libfontconfig1 libdbus-1-3 libsm6
  libxkbcommon-x11-0 libx11-xcb1 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1
  libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-xfixes0 libxcb-xinerama0 fonts-dejavu-core"

has_display() {
  [ "$(uname -s)" != Linux ] || [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]
}

# Install those of the named Debian packages that are missing, or print the line that does.
system_packages() {
  command -v dpkg-query >/dev/null || return 0
  local package missing="" as_root=""
  for package in "$@"; do
    # Newer releases add t64 to some names.
    case $(dpkg-query -W -f '${db:Status-Abbrev}' "$package" "${package}t64" 2>/dev/null || true) in
      *ii*) ;;
      *) missing="$missing $package" ;;
    esac
  done
  [ -n "$missing" ] || return 0
  [ "$(id -u)" = 0 ] || as_root="sudo -n"
  if $as_root true 2>/dev/null; then
    echo "Installing system packages:$missing"
    $as_root apt-get update -qq || true
    $as_root env DEBIAN_FRONTEND=noninteractive \
      apt-get install -y -qq --no-install-recommends $missing >/dev/null && return 0
  fi
  echo "Some system packages are missing. Run: sudo apt-get install$missing" >&2
  return 1
}

# Make an empty environment in the folder $1.
new_environment() {
  local python=${PYTHON:-python3}
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "This needs Python 3.11 or newer: set PYTHON to one." >&2
    return 1
  fi
  "$python" -c 'import ensurepip' 2>/dev/null || system_packages python3-venv
  "$python" -m venv "$1"
}

# Put the checkout's environment on the PATH, with the extras named in $1 installed.
use_environment() {
  local venv=${CONVINV_VENV:-$root/.venv} qt=pyqt5
  [ "$(uname -sm)" != "Linux aarch64" ] || qt=pyqt6
  export QT_API=${CONVINV_QT:-$qt}
  export PYTEST_QT_API=$QT_API
  local extras=$QT_API${1:+,$1}
  local stamp=$venv/installed-$extras wanted
  wanted="$root $(cksum <"$root/pyproject.toml")"
  [ -x "$venv/bin/pip" ] || new_environment "$venv"
  export PATH=$venv/bin:$PATH
  # A stamp that names these extras and more will do too.
  if ! grep -qsxF "$wanted" "$venv/installed-$QT_API"*"${1:-}"*; then
    echo "Installing napari-convinv[$extras] in $venv. This takes a few minutes, once."
    python -m pip install --quiet --no-compile --editable "$root[$extras]"
    echo "$wanted" >"$stamp"
  fi
}

# Run a command that opens windows, on a virtual display if there is no other.
with_display() {
  if has_display; then
    system_packages $qt_packages || true
    "$@"
    return
  fi
  system_packages $qt_packages xvfb xauth
  if ! command -v xvfb-run >/dev/null; then
    echo "There is no display and no xvfb-run: install your system's Xvfb package." >&2
    return 1
  fi
  QT_QPA_PLATFORM=xcb xvfb-run --auto-servernum --server-args="-screen 0 1366x768x24" "$@"
}
