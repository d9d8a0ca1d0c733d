"""After a search: refit the detector and the support, and search again if that fails."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from fastecpr._base._arrays import modulus
from fastecpr._data._frame import Frame, given_image
from fastecpr._driver._outcome import Outcome
from fastecpr._driver._refinement import last_run, refine_detector
from fastecpr._driver._solve import Session
from fastecpr._driver._verdict import may_be_counts
from fastecpr._experiments._osf._model import Oversampled
from fastecpr._experiments._osf._outline import outline, smooth_modulus
from fastecpr._experiments._osf._search import INEXACT
from fastecpr._experiments._osf._sizing import reduced
from fastecpr._experiments._osf._trust import STALLED, weigh_evidence
from fastecpr._physics._spectrum import ramp

_MORE_ROOM = 1.3
# An image's extent leaves out this share of its light at each end. That extent usually fills the
# second share of its sides, and under the third the room was too large.
_TAILS, _USUALLY_FILLED, _SPARSELY_FILLED = 0.01, 0.6, 0.4
_ABOVE_GHOSTS = 5
# A stalled image whose starts agree less than this is searched for again.
_DOUBTFUL = 0.7
# A residual of this many noise SDs may hide a blur, which must then leave at most this share of it.
_ABOVE_NOISE, _WORTH_A_BLUR = 1.1, 0.97
# A residual within this factor of another is about as good.
_AS_CLOSE = 1.1
# In noise SDs: about two photons.
_LIT = 3


def _support_around(frame: Frame, before: Outcome) -> Tensor:
    """A close one, which also takes in whatever the readings still put outside the image."""
    operator, image, noise_sd = frame.operator, before.image, before.residual
    z = operator.predict(image, frame.offset)
    y = frame.ideal_readings(image)
    fitted = operator.adjoint(torch.where(y >= 0, y * z.sgn(), z))
    fitted = fitted * ramp(frame.offset, operator.shape, y.shape[1:], y).conj()
    planes = operator.to_planes(fitted)
    own = outline(image, room=0, noise_sd=noise_sd)
    # An inexact model leaves ghosts all around the object, which a lost part must outshine.
    ghosts = float(planes[:, ~own].square().sum(0).mean().sqrt().nan_to_num())
    lost = smooth_modulus(planes) > _ABOVE_GHOSTS * max(ghosts, noise_sd)
    # Only a fit near its noise can show a part that was lost.
    return own | lost if before.relative_residual < INEXACT else (own | lost) & before.support


def _with_finished_rival(outcome: Outcome, session: Session) -> Outcome:
    """Each start has taken up a blur in its own way, so right ones agree only once it is known."""
    if outcome.rivals is None or len(outcome.rivals.images) < 2 or session.tally.stopped:
        return outcome
    rival = replace(outcome, image=outcome.rivals.images[1])
    support = outline(rival.image, room=0, noise_sd=outcome.residual)
    frame = given_image(replace(outcome.frame, support=support), rival.image)
    images = torch.stack([outcome.image, session.resume(frame, rival, last_run(session)).image])
    return replace(outcome, rivals=outcome.rivals._replace(images=images))


def _without_roots(outcome: Outcome) -> Outcome:
    """Smooth readings look like roots of amplitudes, but no isolated object would fit those."""
    source = outcome.frame.source
    notes = [note for note in source.notes if note.code != "roots" or not outcome.converged]
    return replace(outcome, frame=replace(outcome.frame, source=replace(source, notes=notes)))


def _room_for(image: Tensor) -> float:
    """For a second search, as a multiple of the first one's.

    Even a wrong image keeps most of its light within the object's extent. Where gaps or noise have
    made that seem far larger, less room does better.
    """
    light, shares = image.square().sum(0), []
    for axis in range(light.ndim):
        below = light.movedim(axis, 0).flatten(1).sum(1).cumsum(0) / light.sum()
        shares.append(float(((below > _TAILS) & (below < 1 - _TAILS)).float().mean()))
    return max(shares) / _USUALLY_FILLED if 0 < max(shares) < _SPARSELY_FILLED else _MORE_ROOM


def _may_hide_blur(outcome: Outcome) -> bool:
    """An image can take up much of a blur that its search did not allow for."""
    frame, noise_sd = outcome.frame, outcome.noise.variance**0.5
    if outcome.noise_is_fitted or frame.starts_blurred or not frame.source.raw.finds_blur:
        return False
    y = frame.ideal_readings(outcome.image)
    predicted = modulus(frame.operator.predict(outcome.image, frame.offset))
    # Dark readings of counts have less than the noise's SD, and would hide the misfit of the rest.
    lit = (y >= 0) & (predicted > _LIT * noise_sd)
    return bool((y - predicted)[lit].square().mean().sqrt() > _ABOVE_NOISE * noise_sd)


def settled(operator: Oversampled, outcome: Outcome, session: Session) -> Outcome:
    """The outcome under the best model of the detector, with its verdict."""
    finds_support, given_noise = operator.finds_support, session.first.noise

    def weighed(outcome: Outcome) -> Outcome:
        around = _support_around if finds_support else None
        outcome = refine_detector(outcome, session, always_looks=True, outline=around)
        if outcome.diverged or not session.problem.needs_search:
            return outcome
        weighing = finds_support, given_noise is not None
        judged = weigh_evidence(outcome, *weighing)
        if judged.converged or not (judged.predicts and outcome.frame.source.blur):
            return judged
        return weigh_evidence(_with_finished_rival(outcome, session), *weighing)

    first = weighed(outcome)
    if not finds_support or session.tally.stopped:
        return first
    if not first.converged and outcome.frame.init is not None and outcome.rivals is None:
        # A fit above its noise needs independent starts to bear it out, and an `init` has none.
        cold = session.solve(reduced(operator, replace(session.first, init=None)))
        searched = settled(operator, cold, session)
        return searched if searched.converged or searched.residual < first.residual else first
    agreement = first.figures.get("agreement", 1)
    is_doubtful = STALLED in first.findings and agreement < _DOUBTFUL
    tries_blur = _may_hide_blur(first)
    if first.converged and not (is_doubtful or tries_blur):
        return _without_roots(first)
    # Counts that were taken for amplitudes fail again, however much room they get.
    if not first.converged and may_be_counts(first.frame):
        return first
    # The object may be of another size than it seemed. And by now the detector's flaws are known.
    room = _room_for(first.image) if is_doubtful or not first.converged else 1
    frame = reduced(operator, replace(first.frame, noise=given_noise, init=None), room)
    frame = replace(frame, starts_blurred=frame.starts_blurred or tries_blur)
    second = weighed(session.solve(frame, reseed=1))
    is_surer = second.figures.get("agreement", 0) > agreement
    left = second.relative_residual / first.relative_residual
    if first.converged:
        is_better = second.converged and ((is_doubtful and is_surer) or left < _WORTH_A_BLUR)
    else:
        # More room lets any image fit somewhat better.
        is_likelier = is_surer and second.predicts and left < _AS_CLOSE
        is_better = second.converged or left < 0.5 or is_likelier
    return _without_roots(second if is_better else first)
