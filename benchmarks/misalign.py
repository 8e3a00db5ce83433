"""Give a simulated DL1 file the faults of an instrument that is not quite as its file says.

One seed is one instrument: every file gets the same faults from it. What was done is printed
as JSON. The input comes from record.py or data/veritas.
"""

import argparse
import json
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import tables
from numpy.random import Generator
from scipy.cluster.vq import kmeans2
from scipy.spatial import cKDTree

IMAGES, TRUE_IMAGES = "/dl1/event/telescope/images", "/simulation/event/telescope/images"


class Camera:
    """One telescope's images. Each fault edits them, and returns what it drew."""

    def __init__(self, file: tables.File, tel_id: int) -> None:
        self.file, self.tel_id, self.table = (
            file,
            tel_id,
            file.get_node(f"{IMAGES}/tel_{tel_id:03d}"),
        )
        self.rows = self.table.read()
        places = (self.table.colnames.index(name) for name in ("image", "peak_time"))
        self.scales = [self.table.attrs[f"CTAFIELD_{k}_TRANSFORM_SCALE"] for k in places]
        self.q, self.t = (
            self.rows["image"] / self.scales[0],
            self.rows["peak_time"] / self.scales[1],
        )
        self.true = file.get_node(f"{TRUE_IMAGES}/tel_{tel_id:03d}").col("true_image")
        (row,) = file.root.configuration.instrument.subarray.layout.read_where(
            f"tel_id == {tel_id}"
        )
        geometry = file.get_node(
            f"/configuration/instrument/telescope/camera/geometry_{row['camera_index']}"
        )
        self.xy = np.c_[geometry.col("pix_x"), geometry.col("pix_y")]
        distance = np.hypot(*(self.xy[:, None] - self.xy).T)
        self.near = ((distance > 0) & (distance < 1.3 * distance[distance > 0].min())).astype("f4")
        self.chance = np.random.default_rng([tel_id, len(self.rows)])

    def save(self) -> None:
        """Write the images back."""
        self.rows["image"] = np.round(self.q * self.scales[0])
        self.rows["peak_time"] = np.round(np.clip(self.t, -320, 320) * self.scales[1])
        self.table.modify_rows(0, len(self.rows), rows=self.rows)

    def time_unit(self, shared: Generator, own: Generator) -> Any:
        """Count the times in samples, not nanoseconds."""
        self.t *= (factor := shared.choice([1.64, 2.0]))
        return factor

    def delays(self, shared: Generator, own: Generator) -> Any:
        """Delay each module of about 16 pixels by 2 ns rms, and each pixel by 0.5 ns more."""
        module = kmeans2(self.xy, len(self.xy) // 16, minit="++", seed=own)[1]
        delay = own.normal(0, 2, module.max() + 1)[module] + own.normal(0, 0.5, len(module))
        self.t += delay * self.true / (self.true + 0.5)
        return delay.round(2).tolist()

    def blur(self, shared: Generator, own: Generator) -> Any:
        """Move a fifth of the light into the neighbours, as a worse spot does."""
        moved = self.chance.binomial(self.true, 0.2).astype("f4")
        gained, kept = self.chance.poisson(moved @ self.near / 6), np.maximum(self.q - moved, 0.5)
        their_time = (moved * self.t) @ self.near / np.maximum(moved @ self.near, 1e-6)
        self.t = (kept * self.t + gained * their_time) / (kept + gained)
        self.q += gained - moved
        return 0.2

    def clipped(self, shared: Generator, own: Generator) -> Any:
        """Store negative charges as 0."""
        self.q = np.maximum(self.q, 0)

    def reduced(self, shared: Generator, own: Generator) -> Any:
        """Drop the pixels beyond the image and one ring, and calibrate their zeros again."""
        core = (self.q > 8) & ((self.q > 4) @ self.near > 0)
        kept = core | (self.q > 4) & (core @ self.near > 0)
        kept |= kept @ self.near > 0
        self.q = np.where(kept, self.q, 0) + own.normal(0, 0.1, len(self.xy))
        self.t = np.where(kept, self.t, 0) + own.normal(0, 0.3, len(self.xy))

    def sloping_pedestal(self, shared: Generator, own: Generator) -> Any:
        """Add an offset, which is no extractor's bias, that slopes across the camera."""
        level = own.uniform(0, 2)
        self.q += level + 0.7 * self.xy[:, 0] / self.xy[:, 0].max()
        return level

    def pointing(self, shared: Generator, own: Generator) -> Any:
        """State one telescope's pointing 0.1° off."""
        turn = own.uniform(0, 2 * np.pi)
        up, right = 0.1 * np.cos(turn), 0.1 * np.sin(turn)
        columns = self.file.get_node(
            f"/configuration/telescope/pointing/tel_{self.tel_id:03d}"
        ).cols
        altitude = columns.telescope_pointing_altitude[:]
        columns.telescope_pointing_azimuth[:] += np.radians(right) / np.cos(altitude)
        columns.telescope_pointing_altitude[:] += np.radians(up)
        return {"altitude_deg": up, "across_deg": right}

    def efficiency(self, shared: Generator, own: Generator) -> Any:
        """Take part of one telescope's light."""
        left = own.uniform(0.6, 0.7)
        self.q -= (
            self.chance.binomial(self.true, 1 - left)
            * self.q.clip(0).sum(where=self.true > 10)
            / self.true.sum(where=self.true > 10)
        )
        return left

    def invalid(self, shared: Generator, own: Generator) -> Any:
        """Take 40 % of every third image of one telescope, and clear its is_valid."""
        self.rows["is_valid"][::3] = False
        self.q[::3] *= 0.6

    def mirrored(self, shared: Generator, own: Generator) -> Any:
        """Describe one camera as seen from its other side."""
        self._reorder(cKDTree(self.xy).query(self.xy * [1, -1])[1])

    def scrambled(self, shared: Generator, own: Generator) -> Any:
        """List one camera's modules otherwise than its geometry says."""
        n = len(self.xy) // 16
        self._reorder(
            np.r_[(16 * own.permutation(n)[:, None] + np.arange(16)).ravel(), 16 * n : len(self.xy)]
        )

    def wrong_events(self, shared: Generator, own: Generator) -> Any:
        """Give one telescope the images of other showers."""
        self.q, self.t = np.roll(self.q, 37, 0), np.roll(self.t, 37, 0)

    def _reorder(self, order: np.ndarray) -> None:
        self.q, self.t = self.q[:, order], self.t[:, order]


OF_ALL = ["time_unit", "delays", "blur", "clipped", "reduced", "sloping_pedestal"]
OF_ONE = ["pointing", "efficiency", "invalid", "mirrored", "scrambled", "wrong_events"]


def misalign(
    source: Path, target: Path, faults: list[str], seed: int, camera_type: type = Camera
) -> dict[str, Any]:
    """Write a copy with some faults, and return what was drawn by fault and telescope."""
    shutil.copyfile(source, target)
    done = {fault: {} for fault in faults}
    with tables.open_file(target, "a") as file:
        tel_ids = [int(table.name[4:]) for table in file.get_node(IMAGES)]
        for tel_id in tel_ids:
            camera = camera_type(file, tel_id)
            for fault in sorted(
                faults, key=lambda name: name not in ("efficiency", "blur", "delays")
            ):  # light comes first
                key = [seed, zlib.crc32(fault.encode())]
                shared, own = np.random.default_rng(key), np.random.default_rng([*key, tel_id])
                if fault not in OF_ONE or tel_id == shared.choice(tel_ids):
                    done[fault][tel_id] = getattr(camera, fault)(shared, own)
            camera.save()
    return done


if __name__ == "__main__":
    listed = "\n".join(f"  {name:17} {getattr(Camera, name).__doc__}" for name in OF_ALL + OF_ONE)
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listed, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("input")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument(
        "--faults", nargs="+", required=True, choices=OF_ALL + OF_ONE, metavar="FAULT"
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(json.dumps(misalign(args.input, args.output, args.faults, args.seed)))
