"""Write a copy of a simulated DL1 file with instrument faults that the file does not declare.

One seed stands for one faulty instrument: it gives every file of one array the same faults. The
sizes of the faults are printed as JSON. The input must come from record.py or from data/veritas.
The fault "invalid" is the only one that is declared: it marks its images as invalid.
"""

import argparse
import json
import shutil
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tables
from scipy.cluster.vq import kmeans2
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

IMAGES_GROUP = "/dl1/event/telescope/images"
TRUE_IMAGES_GROUP = "/simulation/event/telescope/images"

# A fault has the name of a method of `TelescopeImages`. The name also seeds its random numbers.
#: Faults that affect every telescope.
ARRAY_FAULTS = ["time_unit", "delays", "blur", "clipped", "reduced", "sloping_pedestal"]
#: Faults that affect one telescope, which is chosen at random.
TELESCOPE_FAULTS = ["pointing", "efficiency", "invalid", "mirrored", "scrambled", "wrong_events"]
#: Faults that act on the light. They are applied before the faults of readout and description.
_LIGHT_FAULTS = ("efficiency", "blur", "delays")

#: Number of pixels that share a readout module, as in a H.E.S.S. drawer.
_PIXELS_PER_MODULE = 16
#: Pixels are neighbours if they are closer than this many times the pixel pitch.
_NEIGHBOUR_DISTANCE = 1.3
#: Number of neighbours of a hexagonal pixel.
_N_NEIGHBOURS = 6
#: Peak times are clipped to this, in nanoseconds, so that they fit into the file's 16-bit column.
_MAX_STORED_TIME_NS = 320
#: Charge at which a pixel's peak time is half determined by light and half by noise, in p.e.
#: It is a chosen value.
_NOISE_CHARGE_PE = 0.5


class FaultGenerators(NamedTuple):
    """The random generators for the size of one fault. They do not depend on the file."""

    #: Gives the same numbers for every telescope.
    array: np.random.Generator
    #: Gives different numbers for each telescope.
    telescope: np.random.Generator


class TelescopeImages:
    """All images of one telescope. Each fault changes them, and returns its size if it has one.

    Attributes
    ----------
    charge, time, true_charge
        The measured charge, the peak time and the true charge, in photoelectrons and nanoseconds,
        shape (n_images, n_pixels).
    """

    def __init__(self, file: tables.File, tel_id: int) -> None:
        self._file = file
        self._table_name = f"tel_{tel_id:03d}"
        self._table = file.get_node(IMAGES_GROUP, self._table_name)
        self._rows = self._table.read()
        self.charge = self._rows["image"] / self._stored_scale("image")
        self.time = self._rows["peak_time"] / self._stored_scale("peak_time")
        self.true_charge = file.get_node(TRUE_IMAGES_GROUP, self._table_name).col("true_image")

        self._pixel_xy = _read_pixel_positions(file, tel_id)
        self._n_pixels = len(self._pixel_xy)
        self._neighbour_matrix = _neighbour_matrix(self._pixel_xy)
        # This generator draws what differs from photon to photon.
        self._photon_rng = np.random.default_rng([tel_id, len(self._rows)])

    def _stored_scale(self, column: str) -> float:
        """Return the factor by which ctapipe multiplied a column to store it as integers."""
        return self._table.attrs[f"CTAFIELD_{self._table.colnames.index(column)}_TRANSFORM_SCALE"]

    def _sum_over_neighbours(self, values: np.ndarray) -> np.ndarray:
        return values @ self._neighbour_matrix

    def _has_neighbour_in(self, mask: np.ndarray) -> np.ndarray:
        return self._sum_over_neighbours(mask) > 0

    def _reorder_pixels(self, order: np.ndarray) -> None:
        self.charge = self.charge[:, order]
        self.time = self.time[:, order]

    def save(self) -> None:
        """Write the images back to the file."""
        time = np.clip(self.time, -_MAX_STORED_TIME_NS, _MAX_STORED_TIME_NS)
        self._rows["image"] = np.round(self.charge * self._stored_scale("image"))
        self._rows["peak_time"] = np.round(time * self._stored_scale("peak_time"))
        self._table.modify_rows(0, len(self._rows), rows=self._rows)

    def time_unit(self, rng: FaultGenerators) -> float:
        """Scale the peak times by 1.64 or 2, as if they counted samples and not nanoseconds."""
        factor = rng.array.choice([1.64, 2.0])
        self.time *= factor
        return factor

    def delays(self, rng: FaultGenerators) -> list[float]:
        """Delay each module of about 16 pixels by 2 ns rms, and each pixel by 0.5 ns rms more."""
        n_modules = self._n_pixels // _PIXELS_PER_MODULE
        _, module = kmeans2(self._pixel_xy, n_modules, minit="++", seed=rng.telescope)
        module_delay = rng.telescope.normal(0, 2, module.max() + 1)
        pixel_delay = module_delay[module] + rng.telescope.normal(0, 0.5, self._n_pixels)
        # The peak time of pure noise is random, so only the light is delayed.
        self.time += pixel_delay * self.true_charge / (self.true_charge + _NOISE_CHARGE_PE)
        return pixel_delay.round(2).tolist()

    def blur(self, rng: FaultGenerators) -> float:
        """Widen the optical PSF: move 20 % of each pixel's light into its neighbours."""
        moved_fraction = 0.2
        lost = self._photon_rng.binomial(self.true_charge, moved_fraction).astype("f4")
        lost_by_neighbours = self._sum_over_neighbours(lost)
        gained = self._photon_rng.poisson(lost_by_neighbours / _N_NEIGHBOURS)

        # The new peak time is the charge-weighted mean of the remaining and the gained light.
        remaining = np.maximum(self.charge - lost, _NOISE_CHARGE_PE)
        weighted_times = self._sum_over_neighbours(lost * self.time)
        time_of_gained = weighted_times / np.maximum(lost_by_neighbours, 1e-6)
        self.time = (remaining * self.time + gained * time_of_gained) / (remaining + gained)
        self.charge += gained - lost
        return moved_fraction

    def clipped(self, rng: FaultGenerators) -> None:
        """Store negative charges as 0."""
        self.charge = np.maximum(self.charge, 0)

    def reduced(self, rng: FaultGenerators) -> None:
        """Keep only an 8/4 p.e. cleaned image and one ring, then add calibration offsets."""
        above_boundary = self.charge > 4
        picture = (self.charge > 8) & self._has_neighbour_in(above_boundary)
        cleaned = picture | (above_boundary & self._has_neighbour_in(picture))
        kept = cleaned | self._has_neighbour_in(cleaned)
        # A later calibration turns each pixel's zero into a small constant.
        charge_offset = rng.telescope.normal(0, 0.1, self._n_pixels)
        time_offset = rng.telescope.normal(0, 0.3, self._n_pixels)
        self.charge = np.where(kept, self.charge, 0) + charge_offset
        self.time = np.where(kept, self.time, 0) + time_offset

    def sloping_pedestal(self, rng: FaultGenerators) -> float:
        """Add a pedestal of 0 to 2 p.e., which changes by ±0.7 p.e. across the camera."""
        level = rng.telescope.uniform(0, 2)
        x = self._pixel_xy[:, 0]
        self.charge += level + 0.7 * x / x.max()
        return level

    def pointing(self, rng: FaultGenerators) -> dict[str, float]:
        """Make one telescope's stored pointing wrong by 0.1°, in a random direction."""
        mispointing_deg = 0.1
        direction = rng.telescope.uniform(0, 2 * np.pi)
        upwards_deg = mispointing_deg * np.cos(direction)
        sideways_deg = mispointing_deg * np.sin(direction)
        columns = self._file.get_node("/configuration/telescope/pointing", self._table_name).cols
        altitude = columns.telescope_pointing_altitude[:]
        columns.telescope_pointing_azimuth[:] += np.radians(sideways_deg) / np.cos(altitude)
        columns.telescope_pointing_altitude[:] += np.radians(upwards_deg)
        return {"altitude_deg": upwards_deg, "across_deg": sideways_deg}

    def efficiency(self, rng: FaultGenerators) -> float:
        """Lower one telescope's optical efficiency to between 60 and 70 %."""
        efficiency = rng.telescope.uniform(0.6, 0.7)
        lost = self._photon_rng.binomial(self.true_charge, 1 - efficiency)
        # The extractor measures only part of each photoelectron. Bright pixels show which part.
        is_bright = self.true_charge > 10
        measured_sum = self.charge.clip(0).sum(where=is_bright)
        true_sum = self.true_charge.sum(where=is_bright)
        self.charge -= lost * measured_sum / true_sum
        return efficiency

    def invalid(self, rng: FaultGenerators) -> None:
        """Remove 40 % of the charge in every third image of one telescope, and mark it invalid."""
        self._rows["is_valid"][::3] = False
        self.charge[::3] *= 0.6

    def mirrored(self, rng: FaultGenerators) -> None:
        """Mirror one camera, as if its geometry were seen from the other side."""
        mirrored_xy = self._pixel_xy * [1, -1]
        _, mirror_pixel = cKDTree(self._pixel_xy).query(mirrored_xy)
        self._reorder_pixels(mirror_pixel)

    def scrambled(self, rng: FaultGenerators) -> None:
        """Store the modules of one camera in another order than its geometry describes."""
        n_modules = self._n_pixels // _PIXELS_PER_MODULE
        order = np.arange(self._n_pixels)
        in_modules = slice(n_modules * _PIXELS_PER_MODULE)
        modules = order[in_modules].reshape(n_modules, _PIXELS_PER_MODULE)
        order[in_modules] = modules[rng.telescope.permutation(n_modules)].ravel()
        self._reorder_pixels(order)

    def wrong_events(self, rng: FaultGenerators) -> None:
        """Give one telescope the images of other showers."""
        # Consecutive images can be of one shower, at other core positions. This chosen shift is
        # meant to pass them.
        n_images_shifted = 37
        self.charge = np.roll(self.charge, n_images_shifted, axis=0)
        self.time = np.roll(self.time, n_images_shifted, axis=0)


def _read_pixel_positions(file: tables.File, tel_id: int) -> np.ndarray:
    instrument = file.root.configuration.instrument
    (telescope,) = instrument.subarray.layout.read_where(f"tel_id == {tel_id}")
    geometry = instrument.telescope.camera[f"geometry_{telescope['camera_index']}"]
    return np.column_stack([geometry.col("pix_x"), geometry.col("pix_y")])


def _neighbour_matrix(pixel_xy: np.ndarray) -> np.ndarray:
    distance = cdist(pixel_xy, pixel_xy)
    is_other_pixel = distance > 0
    pitch = distance[is_other_pixel].min()
    return (is_other_pixel & (distance < _NEIGHBOUR_DISTANCE * pitch)).astype("f4")


def misalign(source: Path, target: Path, faults: list[str], seed: int) -> dict[str, dict[int, Any]]:
    """Write a copy of a DL1 file with some faults.

    Parameters
    ----------
    source, target
        The fault-free file, and the file to write.
    faults
        Names from `ARRAY_FAULTS` and `TELESCOPE_FAULTS`.
    seed
        Selects the faulty telescopes and the sizes of the faults.

    Returns
    -------
    dict
        For each fault, its size by the id of each affected telescope. The size is None for a fault
        that has none.
    """
    shutil.copyfile(source, target)
    light_faults_first = sorted(faults, key=lambda fault: fault not in _LIGHT_FAULTS)
    sizes = {fault: {} for fault in faults}
    with tables.open_file(target, "a") as file:
        tel_ids = [int(table.name.removeprefix("tel_")) for table in file.get_node(IMAGES_GROUP)]
        for tel_id in tel_ids:
            camera = TelescopeImages(file, tel_id)
            for fault in light_faults_first:
                fault_seed = [seed, zlib.crc32(fault.encode())]
                rng = FaultGenerators(
                    array=np.random.default_rng(fault_seed),
                    telescope=np.random.default_rng([*fault_seed, tel_id]),
                )
                if fault in TELESCOPE_FAULTS and tel_id != rng.array.choice(tel_ids):
                    continue
                apply_fault = getattr(camera, fault)
                sizes[fault][tel_id] = apply_fault(rng)
            camera.save()
    return sizes


def main() -> None:
    """Write the faulty file."""
    all_faults = ARRAY_FAULTS + TELESCOPE_FAULTS
    descriptions = [
        f"  {fault:17} {getattr(TelescopeImages, fault).__doc__}" for fault in all_faults
    ]
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(["faults:", *descriptions]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("input", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--faults", nargs="+", required=True, choices=all_faults, metavar="FAULT")
    parser.add_argument("--seed", type=int, default=0, help="selects the faulty instrument")
    args = parser.parse_args()
    print(json.dumps(misalign(args.input, args.output, args.faults, args.seed)))


if __name__ == "__main__":
    main()
