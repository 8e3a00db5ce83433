"""The main loop of the table-wise tool: read a chunk of a DL1 file, fit it, write its DL2 rows."""

from collections.abc import Callable
from pathlib import Path

from tqdm.auto import tqdm

from ...core.camera.inputs import Batch
from ...engine.results import BatchResults
from .chunks import reconstruct_chunks
from .dl1_file import DL1File
from .dl2_file import create_dl2


def reconstruct_to_file(
    dl1: DL1File,
    output_path: Path,
    *,
    keep_images: bool,
    n_jobs: int | None,
    show_progress: bool,
    on_batch: Callable[[Batch, BatchResults], None],
) -> None:
    """Reconstruct the events of a DL1 file, and write a DL2 file.

    Parameters
    ----------
    dl1
        The open input, which also holds the engine that fits its events.
    output_path
        The file to write. It appears, or replaces an earlier file, only when it is complete.
    keep_images
        Whether to copy the measured and the true images to the output.
    n_jobs
        The number of threads. None stands for all cores that the job was given.
    show_progress
        Whether to show a progress bar.
    on_batch
        Called with the batch and the results of each chunk, in the order of the file.

    Raises
    ------
    OutputError
        If the output cannot be written.
    """
    # Compile first. Otherwise the progress bar would stand at zero while the first chunk compiles.
    dl1.context.engine.prepare()
    with (
        create_dl2(output_path, dl1, keep_images) as dl2,
        tqdm(total=len(dl1.event_rows), unit=" events", disable=not show_progress) as progress_bar,
    ):
        for event_rows, batch, results in reconstruct_chunks(dl1, n_jobs):
            dl2.write(event_rows, batch, results)
            on_batch(batch, results)
            progress_bar.update(len(event_rows))
