"""Where the source is assumed to lie, if the array has a gap."""

from dataclasses import replace

from fem_isp.geometry.enclosure import Enclosure, enclose
from fem_isp.planning.job import Job
from fem_isp.planning.stages import given_settings
from fem_isp.planning.survey import Survey, has_wide_gap
from fem_isp.refinement.region import source_region
from fem_isp.refinement.settings import Refinement


def assumed_enclosure(survey: Survey, job: Job) -> Enclosure | None:
    """None if the sensors surround the source, or lie at too few places to say where it is."""
    recording, boundary, surrounds = survey.recording, survey.boundary, survey.surrounds
    if recording.dimension == 1 or not boundary.spacing:
        return None
    # On an array that nearly closes, settings are meant for the contraction that a ring would get.
    is_tuned = job.draws or set(given_settings(job.contraction)) - {"cells"}
    is_even = recording.dimension == 2 and survey.live.all() and boundary.shares.max() < 2 * boundary.spacing
    if surrounds and (is_even or survey.forcing.is_linear or not survey.can_march or is_tuned):
        return None
    given = job.domain
    if job.refinement.region is not None or (given is None and recording.field_of_view is not None):
        given = source_region(recording, boundary, job.refinement)  # type: ignore[assignment]
    faced = source_region(replace(recording, field_of_view=None), boundary, Refinement())
    enclosure = enclose(boundary, survey.live, faced, given)
    return enclosure if has_wide_gap(enclosure) or not surrounds else None
