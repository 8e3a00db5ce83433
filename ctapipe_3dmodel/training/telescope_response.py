"""Learning what differs from one type of telescope to the next, and the field's stretch."""

import numpy as np
from scipy.optimize import least_squares, minimize

from ..core.camera.inputs import DEFAULT_RESPONSE
from ..core.camera.pixel_blocks import (
    MAX_EXPECTED_CHARGE,
    ROLE_NON_TRIGGERED,
    ROLE_TIMES,
    PixelBlocks,
)
from ..core.fitting.objective import evaluate_all, evaluate_workspaces
from ..core.refined.arrival_times import TIME_STUDENT_T_DEGREES, TimingParameters
from ..core.refined.geomagnetism import GEOMAGNETIC_TERMS, apply_geomagnetic_stretch
from ..core.refined.model import RefinedModel
from .light_sample import LightSample
from .shower_parameters import OWN, State, by_event, pieces

#: The noise is learned from pixels that expect this much, where the pedestal matters little.
_BRIGHT = 2.0
#: Fits use this share of the scatter beyond the photons'. The rest moves whole images, and
#: to count it in every pixel would take too much weight from the bright ones.
_TEMPER = 0.35
#: With fewer pixels, or trials of the trigger, a type keeps its defaults.
_FEWEST = 200
#: Events from which the times are learned.
_TIMED_EVENTS = 5000
#: The rows of a block that yield, blur and the field change.
_CHANGED = ("x", "y", "z", "acceptance", "blur2")
_OPTICS = ("light_yield", "extra_blur2", "extra_growth2")
_TIME_WIDTHS = ("time_floor", "time_photon", "time_spread", "time_noise")
#: How far ln of the yield, the two blurs and the field's constants are expected from 0.
_OPTICS_PRIOR, _FIELD_PRIOR = (0.5, 0.1, 0.1), 0.1


class Responses:
    """Each type's RESPONSE, as it is being learned from a sample whose pixels it keeps in step."""

    def __init__(self, sample: LightSample, kinds: np.ndarray) -> None:
        """``kinds`` gives the type of each telescope, counted from 0."""
        self._sample, self._kinds = sample, kinds
        self.values = {
            name: np.full(kinds.max() + 1, value) for name, value in DEFAULT_RESPONSE.items()
        }
        used, blocks = sample.pixels.in_use(), sample.pixels.blocks
        self._bare = {name: np.where(used, blocks[name], 0) for name in _CHANGED}
        self._bare["z"][~used], self._kind = 1, kinds[blocks["telescope"]].astype(np.int8)
        self._gain = np.where(used, blocks["fano"], 1.5) - np.float32(DEFAULT_RESPONSE["clumping"])
        for kind in np.unique(self._kind):
            widths = blocks["width"][used & (self._kind == kind)]
            self.values["typical_width"][kind] = np.quantile(widths, 0.15)

    def apply(self, model: RefinedModel, parameters: np.ndarray) -> None:
        """Put what is known so far into the sample's pixels."""
        sample, blocks = self._sample, self._sample.pixels.blocks
        own = {
            name: values.astype(np.float32)[self._kind]
            for name, values in self.values.items()
            if name in (*_OPTICS, "clumping", "relative_variance")
        }
        for name, bare in self._bare.items():
            blocks[name] = bare
        blocks["acceptance"] *= own["light_yield"]
        extra = own["extra_blur2"] + own["extra_growth2"] * sample.off_axis
        blocks["blur2"] = np.maximum(blocks["blur2"] + 1e-6 * extra, 0)
        blocks["fano"] = self._gain + own["clumping"]
        blocks["relative_variance"] = own["relative_variance"]
        apply_geomagnetic_stretch(
            model.geomagnetism, model.air, sample.fit_frames, parameters, sample.pixels
        )

    def _slopes(
        self,
        model: RefinedModel,
        fit_frames: np.ndarray,
        pixels: PixelBlocks,
        where: np.ndarray,
        span: slice,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return some blocks' workspaces, and their light's slopes by optics and field."""
        workspaces = evaluate_workspaces(model, fit_frames, pixels, where)

        def change(blur: float, field: np.ndarray) -> np.ndarray:
            other = PixelBlocks(pixels.blocks.copy(), pixels.first_block)
            other.blocks["blur2"] += np.float32(1e-6 * blur)
            apply_geomagnetic_stretch(field, model.air, fit_frames, where, other)
            return (
                evaluate_workspaces(model, fit_frames, other, where)["light"] - workspaces["light"]
            )

        step, nothing = 0.02, np.zeros(len(GEOMAGNETIC_TERMS))
        by_blur = change(step, nothing) / step
        optics = np.array([workspaces["light"], by_blur, by_blur * self._sample.off_axis[span]])
        mine = self._kind[span] == np.arange(len(self.values["light_yield"]))[:, None, None]
        field = [change(0, step * row) / step for row in np.eye(len(GEOMAGNETIC_TERMS))]
        slopes = np.concatenate([(mine[:, None] * optics).reshape(-1, *by_blur.shape), field])
        return workspaces, np.where(pixels.in_use(), slopes, 0).transpose(1, 0, 2)

    def improve_optics(self, model: RefinedModel, state: State, whole: bool) -> RefinedModel:
        """Take a Gauss-Newton step in yield and blur; if ``whole``, in the field's constants too.

        With the whole light model being learned, the first type sets its scale and sharpness.
        """
        n_optics = len(_OPTICS) * len(self.values["light_yield"])
        n, sample = n_optics + len(GEOMAGNETIC_TERMS), self._sample
        gradient, information = np.zeros(n), np.zeros((n, n))
        for events, pixels in pieces(sample):
            first = sample.pixels.first_block[events.start]
            span, where = slice(first, first + len(pixels.blocks)), state.parameters[events]
            workspaces, slopes = self._slopes(model, sample.fit_frames[events], pixels, where, span)
            slopes = np.concatenate([slopes, workspaces["jacobian"][:, OWN]], axis=1)
            gradient += np.einsum("bkp,bp->k", slopes[:, :n], workspaces["slope"])
            joint = by_event(
                (slopes * workspaces["curvature"][:, None]) @ slopes.transpose(0, 2, 1), pixels
            )
            follows = joint[:, :n, n:] @ np.linalg.inv(state.information[events])
            gradient -= np.einsum("enk,ek->n", follows, state.gradient[events])
            information += (joint[:, :n, :n] - follows @ joint[:, n:, :n]).sum(axis=0)

        optics = np.array([self.values[name] for name in _OPTICS])
        optics[0] = np.log(optics[0])
        values = np.append(optics.T, model.geomagnetism)
        tie = (
            np.append(
                np.tile(_OPTICS_PRIOR, len(optics.T)), [_FIELD_PRIOR] * len(GEOMAGNETIC_TERMS)
            )
            ** -2.0
        )
        free = np.ones(n, bool)
        free[: 2 * whole], free[n_optics:] = False, whole
        system = (information + np.diag(tie))[free][:, free]
        values[free] -= np.clip(np.linalg.solve(system, (gradient + tie * values)[free]), -0.3, 0.3)
        optics = values[:n_optics].reshape(-1, len(_OPTICS)).T
        self.values.update(zip(_OPTICS, (np.exp(optics[0]), *optics[1:]), strict=True))
        return model._replace(geomagnetism=values[n_optics:].copy())

    def improve_noise(self, model: RefinedModel, state: State) -> None:
        """Fit c and v to the scatter about the model, by the saddle-point likelihood."""
        pixels, blocks = self._sample.pixels, self._sample.pixels.blocks
        evaluate_all(model, self._sample.fit_frames, pixels, state.parameters)
        bright = pixels.in_use() & (blocks["expected"] > _BRIGHT)
        bright &= (blocks["ceiling"] == MAX_EXPECTED_CHARGE) & (blocks["floor"] == 0)

        def cost(logs: np.ndarray, rows: np.ndarray) -> float:
            expected, charge, width, gain = rows
            fano = gain + np.exp(logs[0])
            k, mean = fano / np.exp(logs[1]), expected + width**2 / fano
            count = np.maximum(charge + width**2 / fano, 0.3)
            half = count * np.log(count / mean) - (count + k) * np.log((count + k) / (mean + k))
            tails = (model.tail + 1) * np.log1p(2 * half / fano / model.tail)
            return float(np.mean(tails + np.log(fano * (1 + count / k) * count)))

        for kind in range(len(self.values["clumping"])):
            if (own := bright & (self._kind == kind)).sum() >= _FEWEST:
                stored = [blocks[name][own] for name in ("expected", "measured", "width")]
                rows = np.array([*stored, self._gain[own]], float)[:, :: 1 + own.sum() // 100_000]
                start = np.log(
                    [self.values[name][kind] for name in ("clumping", "relative_variance")]
                )
                best = minimize(cost, start, (rows,), bounds=[(-5, 3), (-8, 0)], tol=1e-7).x
                self.values["clumping"][kind], self.values["relative_variance"][kind] = np.exp(best)

    def learn_times(self, model: RefinedModel, state: State, whole: bool) -> RefinedModel:
        """Fit each type's time widths; if ``whole``, the shower's delays too."""
        sample, counts = self._sample, np.diff(self._sample.times.first_block)
        chosen = np.flatnonzero(counts)
        chosen = chosen[:: 1 + len(chosen) // _TIMED_EVENTS]
        blocks = sample.times.blocks[np.isin(sample.times.event_indices(), chosen)]
        pixels = PixelBlocks(blocks, np.append(0, np.cumsum(counts[chosen]))).widened()
        if (used := pixels.in_use(ROLE_TIMES)).sum() < _FEWEST:
            return model
        blocks, kinds = pixels.blocks, self._kinds[pixels.blocks["telescope"][used]]
        charge, noise, duration = (
            blocks[name][used] for name in ("charge", "pedestal_width", "duration")
        )
        terms = np.array([charge**0, 1 / charge, duration**2 / charge, (noise / charge) ** 2])
        # Each image's time zero takes one degree of freedom.
        freedom = np.repeat(1 - 1 / np.maximum(used.sum(axis=1), 1.01), used.sum(axis=1))

        def late(constants: np.ndarray) -> np.ndarray:
            delay = TimingParameters._make([*map(float, constants), model.delay.weight])
            where = state.parameters[chosen]
            evaluate_all(model._replace(delay=delay), sample.fit_frames[chosen], pixels, where)
            return blocks["measured"][used] - blocks["expected"][used]

        def cost(logs: np.ndarray, squares: np.ndarray, own: np.ndarray) -> float:
            variance = np.exp(2 * logs) @ terms[:, own]
            return float(
                np.mean(
                    (TIME_STUDENT_T_DEGREES + 1)
                    * np.log1p(squares / variance / TIME_STUDENT_T_DEGREES)
                    + np.log(variance)
                )
            )

        constants = np.array(model.delay[:-1])
        for _ in range(2):
            if whole:
                widths, scales = blocks["width"][used], [1, 0.2, 0.1, 0.2, 0.01, 0.1]
                constants = least_squares(
                    lambda trial, widths=widths: late(trial) / widths,
                    constants,
                    loss="cauchy",
                    f_scale=float(np.sqrt(TIME_STUDENT_T_DEGREES)),
                    x_scale=scales,
                    max_nfev=10,
                ).x
            squares = late(constants) ** 2 / freedom
            for kind in np.unique(kinds):
                if (own := (kinds == kind) & (freedom > 0.6)).sum() >= _FEWEST:
                    start = np.log([self.values[name][kind] for name in _TIME_WIDTHS])
                    best = minimize(
                        cost, start, (squares[own], own), bounds=[(-3, 3)] * len(start)
                    ).x
                    for name, value in zip(_TIME_WIDTHS, np.exp(best), strict=True):
                        self.values[name][kind] = value
            learned = np.array([self.values[name][kinds] for name in _TIME_WIDTHS])
            blocks["width"][used] = np.sqrt((learned**2 * terms).sum(axis=0))
        return model._replace(
            delay=TimingParameters._make([*map(float, constants), model.delay.weight])
        )

    def learn_triggers(self, model: RefinedModel, state: State) -> None:
        """Fit each type's chance to trigger against the light that it should see."""
        pixels = self._sample.triggers
        evaluate_all(model, self._sample.fit_frames, pixels, state.parameters)
        used = pixels.in_use(ROLE_NON_TRIGGERED)
        kinds, fired = (
            self._kinds[pixels.blocks["telescope"][used]],
            1.0 * self._sample.triggered[used],
        )
        light = pixels.blocks["expected"][used] + np.log(self.values["light_yield"][kinds])

        def cost(step: np.ndarray, own: np.ndarray) -> float:
            odds = (light[own] - step[0]) * np.exp(-step[1])
            return float(np.mean(np.logaddexp(0, odds) - fired[own] * odds))

        for kind in np.unique(kinds):
            own = kinds == kind
            if min(fired[own].sum(), (1 - fired[own]).sum()) >= _FEWEST / 4:
                best = minimize(cost, [np.median(light[own]), -1], (own,), "Nelder-Mead").x
                self.values["trigger_level"][kind], self.values["trigger_softness"][kind] = np.exp(
                    best
                )

    def of_kind(self, kind: int) -> dict[str, float]:
        """Return one type's RESPONSE, as fits are to use it."""
        out = {name: float(values[kind]) for name, values in self.values.items()}
        return out | {name: _TEMPER * out[name] for name in ("clumping", "relative_variance")}
