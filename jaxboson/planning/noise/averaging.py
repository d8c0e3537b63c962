"""Meets a tolerance for the mean over slow noise: first by its bandwidth, and then by its shots."""

from jaxboson.errors import missed
from jaxboson.planning.loop import meet_tolerance
from jaxboson.planning.noise.bandwidth import Bandwidth
from jaxboson.planning.noise.batches import Batches, as_batch
from jaxboson.planning.noise.integration import Integration
from jaxboson.planning.noise.shots import Rule, noise_of, with_changes
from jaxboson.planning.report import Mean, Report
from jaxboson.planning.request import Request
from jaxboson.planning.single_run import settle_quiet

_TOO_FAST = "loosen tolerance, or narrow the noise's band and give its fast part as a t2"
_TOO_RAGGED = "its spectrum has too many features to follow; smooth it, or give each part a Noise with its own band"


def settle(request: Request, target: float | None = None) -> Report:
    """The report on any request. The error of a mean over noise meets the `target`, or else the tolerance."""
    if not noise_of(request.problem):
        return settle_quiet(request)

    target = target or 0.9 * request.tolerance
    batches = Batches(request)
    bandwidth = Bandwidth(batches, target)
    meet_tolerance(bandwidth)
    components, left_out = bandwidth.components()

    batches.reports.clear()  # the trial shots are no part of the answer
    integration = Integration(batches, components, bandwidth.phases, max(target - left_out, target / 2))
    meet_tolerance(integration)

    estimate = integration.estimate
    rule = Rule(components, estimate.z, estimate.weights, request.headroom)
    reports = batches.reports
    if request.purpose.reused:
        reports = [settle_quiet(as_batch(request, rule.samples(request.problem)))]
    worst = max(reports, key=lambda report: (len(report.warnings), sum(report.error.values())))
    error = {key: max(report.error[key] for report in reports) for key in worst.error}
    of_spectra = estimate.effect * max(features.unresolved for features in bandwidth.features)
    error["noise"] = float(left_out + estimate.error + of_spectra)
    warnings = list(worst.warnings)
    if error["noise"] > request.tolerance:
        remedy = _TOO_RAGGED if of_spectra > error["noise"] / 2 else _TOO_FAST
        warnings.append(missed("noise", error["noise"], request.tolerance, remedy))
    mean = Mean(with_changes(batches.quiet, estimate.changes), batches.quiet, rule)
    return worst._replace(error=error, warnings=warnings, mean=mean)
