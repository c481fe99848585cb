"""The scores of where an orbit spends its time, and of how fast it moves there."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcdm.analysis.comparison.blocks import block_length, cut, distance_of_means
from torchcdm.analysis.comparison.samples import MOST_VARIABLES, Samples, Yardstick
from torchcdm.analysis.comparison.scores import FALSE_ALARMS, Score
from torchcdm.audit.replay import evenly

_RANDOM_DIRECTIONS = 32  # Beside the axes.
# A distribution function is read at so many places, out to so many spreads on either side.
_LEVELS, _REACH = 33, 4.0
# Of all the reference's blocks, and of one at least, so many states are used.
_POINTS, _POINTS_IN_BLOCK = 2**16, 64
# A shift by a fiftieth of the spread, and a change of that share in amplitude, are not reported.
_LEAST_CRAMER = 0.01
_LEAST_HELLINGER = 0.015

_CYCLES_IN_WINDOW = 16  # They resolve a frequency well within one band.
_BANDS_PER_OCTAVE = 3
_FEWEST_SAMPLES_IN_WINDOW = 8
_INDEPENDENT_VARIABLES = 4  # The spectra of more variables than this largely repeat each other.
_ENTRIES_AT_ONCE = 2**22
# A finding names a relative change of a mean, a spread or a frequency from this size on.
_NOTABLE = 0.05


def distribution_score(model: Samples, yardstick: Yardstick, seed: int) -> Score:
    """The sliced Cramér distance: √∫(F − G)² dz of the projections, in the reference's spreads.

    Its square is the energy distance of Székely, up to a factor, so it needs no bins in space.
    """
    generator, length = torch.Generator().manual_seed(seed), block_length(yardstick, model)
    own, reference = (cut(each.values, length) for each in (model, yardstick.samples))
    used = max(_POINTS_IN_BLOCK, _POINTS // reference.shape[:2].numel())
    places = torch.randperm(length, generator=generator, device="cpu")[:used]
    own, reference = (yardstick.standardised(blocks[:, :, places]) for blocks in (own, reference))

    size = reference.shape[-1]
    axes = (torch.arange(size, device="cpu")[:, None] == evenly(size, MOST_VARIABLES)).double()
    slants = torch.randn(
        size, _RANDOM_DIRECTIONS, generator=generator, dtype=axes.dtype, device="cpu"
    )
    directions = torch.cat([axes, normalize(slants, dim=0)], 1)
    directions /= (reference.flatten(0, 2) @ directions).std(0).clamp(min=1)

    own_features, features = (_distribution_functions(b, directions) for b in (own, reference))
    found = distance_of_means(own_features, features, _LEAST_CRAMER, seed)
    if found.value <= found.limit:
        return Score(*found, True, "The model visits the same states as the reference, as often.")
    return Score(*found, False, _how_states_differ(own.flatten(0, 2), reference.flatten(0, 2)))


def power_score(model: Samples, yardstick: Yardstick, seed: int) -> Score | None:
    """Hellinger's distance of the power in thirds of an octave, in the reference's variances.

    It is that of the variable which comes nearest to its limit. In a mean over the variables, the
    noise of a broad spectrum would hide the shift of another's sharp peak.
    """
    length = block_length(yardstick, model)
    window = window_length(yardstick, length)
    if not yardstick.moves or window < _FEWEST_SAMPLES_IN_WINDOW:
        return None
    own, reference = (power_spectra(each, yardstick, length) for each in (model, yardstick.samples))
    places = _BANDS_PER_OCTAVE * torch.arange(1, own.shape[-1] + 1, device="cpu").double().log2()
    centres = torch.arange(int(places[-1]) + 2, device="cpu")
    shares = (1 - (places[:, None] - centres).abs()).clamp(min=0)
    features = ((power @ shares / 2).sqrt().unbind(2) for power in (own, reference))
    alarms = FALSE_ALARMS / min(own.shape[2], _INDEPENDENT_VARIABLES)
    distances = [
        distance_of_means(of_model, of_reference, _LEAST_HELLINGER, seed, alarms)
        for of_model, of_reference in zip(*features, strict=True)
    ]
    found = max(distances, key=lambda distance: distance.value / distance.limit)
    if found.value <= found.limit:
        return Score(*found, True, "The model has the same power at each frequency.")
    worst = distances.index(found)
    how = _how_power_differs(own[:, :, worst].mean((0, 1)), reference[:, :, worst].mean((0, 1)))
    variable = int(yardstick.moving_variables[worst]) + 1
    return Score(*found, False, f"The model has another rhythm in variable {variable}: {how}.")


def window_length(yardstick: Yardstick, block: int) -> int:
    return min(block, _CYCLES_IN_WINDOW * yardstick.cycle)


def power_spectra(samples: Samples, yardstick: Yardstick, length: int) -> Tensor:
    """By Welch's method, (B, blocks, variables, frequencies). Each sums to about its variance.

    The frequencies are the multiples of that of the window, from the first on.
    """
    window, variables = window_length(yardstick, length), yardstick.moving_variables
    blocks = cut(samples.values[..., variables] / yardstick.units[variables], length)
    pieces = blocks.mT.unfold(-1, window, max(1, window // 2))
    taper = torch.hann_window(window, dtype=pieces.dtype, device="cpu")
    spectra = torch.fft.rfft((pieces - pieces.mean(-1, keepdim=True)) * taper)[..., 1:]
    return 2 * spectra.abs().square().mean(-2) / (window * taper.square().sum())


def _distribution_functions(blocks: Tensor, directions: Tensor) -> Tensor:
    """Features (B, blocks, F), whose distance is Cramér's. A point is shared between two levels."""
    spacing, parts = 2 * _REACH / (_LEVELS - 1), []
    at_once = max(1, _ENTRIES_AT_ONCE // (blocks.shape[2] * directions.shape[1]))
    for some in blocks.flatten(0, 1).split(at_once):
        places = ((some @ directions).mT.clamp(-_REACH, _REACH) + _REACH) / spacing
        below = places.long().clamp(max=_LEVELS - 2)
        mass = places.new_zeros(*places.shape[:2], _LEVELS)
        mass.scatter_add_(2, below, 1 + below - places).scatter_add_(2, below + 1, places - below)
        parts.append(mass.cumsum(2).flatten(1) / places.shape[2])
    return torch.cat(parts).unflatten(0, blocks.shape[:2]) * (spacing / directions.shape[1]) ** 0.5


def _how_states_differ(model: Tensor, reference: Tensor) -> str:
    """From standardised points (N, m)."""
    shifts = model.mean(0) - reference.mean(0)
    changes = model.std(0) - reference.std(0)
    moved, changed = int(shifts.abs().argmax()), int(changes.abs().argmax())
    findings = []
    if abs(shifts[moved]) > _NOTABLE:
        side = "higher" if shifts[moved] > 0 else "lower"
        findings.append(
            f"the mean of variable {moved + 1} is {abs(shifts[moved]):.2g} spreads {side}"
        )
    if abs(changes[changed]) > _NOTABLE:
        findings.append(
            f"the spread of variable {changed + 1} is {1 + changes[changed]:.0%} of the reference's"
        )
    how = ", and ".join(findings) or "the means and the spreads agree, but the shapes do not"
    return f"The model visits other states: {how}."


def _how_power_differs(model: Tensor, reference: Tensor) -> str:
    """From mean spectra (frequencies,)."""
    frequencies = torch.arange(1, len(model) + 1, device="cpu")
    own_pitch, pitch = ((power * frequencies).sum() / power.sum() for power in (model, reference))
    strength, speed = float(model.sum() / reference.sum()), float(own_pitch / pitch)
    if not strength > _NOTABLE**2:
        return "it hardly moves"
    findings = []
    if abs(speed - 1) > _NOTABLE:
        findings.append(
            f"its mean frequency is {abs(speed - 1):.0%} {'higher' if speed > 1 else 'lower'}"
        )
    if abs(strength**0.5 - 1) > _NOTABLE:
        findings.append(f"it has {strength:.0%} of the reference's power")
    return ", and ".join(findings) or "it shares the same power otherwise among the frequencies"
