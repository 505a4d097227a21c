"""When a run ends, and why."""

from napari_convinv import tuning
from napari_convinv.solver.admm import Step
from napari_convinv.solver.settings import Settings


def stop_reason(step: Step, tolerance: float, settled: float, is_last: bool) -> str | None:
    """None to go on. With a `tolerance` of 0, only the last iteration ends a run.

    The paper's rule is backed by the residuals. A prior that has no minimiser to reach says what
    motion is `settled` at the default tolerance. A large penalty alone can satisfy neither.
    """
    residual = max(step.primal_residual, step.dual_residual)
    is_close = step.change < tolerance and residual < tuning.RESIDUAL_SLACK * tolerance
    is_still = step.motion < settled * tolerance / Settings.tolerance
    if (is_close or is_still) and step.prior_residual < tuning.STALLED:
        return "converged"
    return "iteration limit" if is_last or (tolerance and step.ends_a_schedule) else None
