"""The warnings that a fit earns, which its summaries and its report repeat."""

from .._typing import Array
from ..errors import ApproximationWarning, ProbitVBWarning
from ..formula.encoder import Encoder
from ..solvers import audit
from ..solvers.base import Solution, Solver
from ..solvers.learnt_scales import Scales
from ..solvers.meanfield import MeanField

Note = tuple[str, type[ProbitVBWarning] | None]  # with no category, it is only printed


def audit_notes(solver: Solver, solution: Solution, encoder: Encoder) -> list[Note]:
    """Audit an approximate fit, and put the figure into its diagnostics."""
    if solution.site_skew is not None:
        return _skewness_notes(solution, solution.site_skew, encoder)
    if solution.linear_response is None:
        return []
    posterior, columns = solution.posterior, audit.audited_columns(encoder.orders)
    ratios = audit.sd_ratios(posterior, solution.linear_response, columns)
    solution.linear_response = None
    ratio, name = float(min(ratios.min(), 1.0)), encoder.names_of(columns[[ratios.argmin()]])[0]
    solution.diagnostics.update(sd_ratio=ratio, sd_ratio_term=name)
    if ratio < audit.TRUSTED:
        message = (
            f"{solver.name.upper()} understates the uncertainty of this model: its standard "
            f"deviations are as little as {ratio:.2f} of the exact ones (estimated for {name}), so "
            "its intervals are too narrow."
        )
    elif isinstance(solver, MeanField) and audit.interpolates(posterior):
        message = (
            "With this many coefficients for so few rows, MF shrinks the means toward zero and the "
            "predictions toward one half, although its standard deviations pass the audit."
        )
    else:
        return []
    return [(f'{message} Use method="ep".', ApproximationWarning)]


def _skewness_notes(solution: Solution, site_skew: Array, encoder: Encoder) -> list[Note]:
    columns = audit.audited_columns(encoder.orders)
    found = abs(audit.skewness(solution.posterior, site_skew, columns))
    worst, name = float(found.max()), encoder.names_of(columns[[found.argmax()]])[0]
    solution.site_skew = None
    solution.diagnostics.update(skewness=worst, skewness_term=name)
    message = (
        f"The posterior of {name} is skewed, as it is under separation or with very few events in "
        'a group. EP\'s intervals are symmetric and too short on one side. Use method="exact".'
    )
    return [(message, None)] if worst >= audit.SKEWED else []


def scale_notes(scales: Scales) -> list[Note]:
    notes: list[Note] = []
    for order in scales.at_lower + scales.at_upper:
        group = "the main effects" if order == 1 else f"the interactions of order {order}"
        side, meaning = "upper", "The data are (nearly) separated, and do not fix the effects' size"
        if order in scales.at_lower:
            side = "lower"
            meaning = (
                "The data show no sign of such effects as a group, and their narrow intervals "
                "come from that scale, not from proof that each is near zero"
            )
        message = (
            f"The learnt prior scale of {group} ran to its {side} bound, "
            f"{scales.values[order]:.3g}. {meaning}. For intervals, fix the scale, as in "
            f"Normal(scale={{'order {order}': 1, 'default': 'auto'}})."
        )
        notes.append((message, ApproximationWarning))
    return notes
