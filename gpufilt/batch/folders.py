"""``gpufilt run`` for Python callers."""

import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpufilt import io
from gpufilt.batch.pipeline import Pipeline, StepLike
from gpufilt.io.errors import PathLike
from gpufilt.io.formats import Compression, Palette
from gpufilt.io.image import Alpha

if TYPE_CHECKING:
    from gpufilt.batch.outcomes import Outcome, Summary

_MOST_WARNINGS = 20


def process_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    pipeline: "StepLike | list[StepLike]",
    *,
    device: str = "auto",
    format: str | None = None,
    quality: int = io.QUALITY,
    overwrite: bool = False,
    resume: bool = False,
    report: PathLike | None = None,
    max_pixels: int = io.MAX_PIXELS,
    memory: int | str | None = None,
    scheduler: Any = None,
    alpha: Alpha = "weigh",
    palette: Palette = "colours",
    compression: Compression | None = None,
    along: str | None = None,
    stack: bool = False,
    progress: "Callable[[Outcome, Summary], object] | None" = None,
) -> "Summary":
    """Filter image files and write the results, as ``gpufilt run`` does.

    The whole job is checked before anything is written. After that a bad file raises nothing: it
    is listed in the summary, and the rest go on. Inputs are never overwritten.

    Parameters
    ----------
    inputs : path or paths
        Files, folders (searched recursively) or glob patterns.
    output : path
        A folder, in which the inputs' tree is mirrored; for one input file, also a file.
    pipeline : Pipeline, or steps
        Anything that ``Pipeline`` is built from, such as ``"median:size=3"``, or a list of that.
    device : str
        "cpu", "cuda:N", "cuda:all", or "auto" for a GPU if there is one.
    format : str, optional
        Such as "tiff". By default that of an output file's name, or else each input's own.
    quality : int
        From 1 to 100, for JPEG.
    overwrite : bool
        Replace outputs that exist.
    resume : bool
        Skip the files that an earlier run has finished, unless they or the pipeline changed.
    report : path, optional
        A file that gets one line of JSON for each input.
    max_pixels : int
        A header that declares more pixels is refused before decoding.
    memory : int or str, optional
        The memory for pixels, in bytes or as "4G"; by default half of what there is. A larger
        TIFF, NPY, FITS, NIfTI or MRC file, or OME-Zarr store, is filtered tile by tile.
    scheduler : str or dask.distributed.Client, optional
        The address of a Dask scheduler whose workers see the same files, or "local" to start one.
    alpha : {"weigh", "ignore", "band"}
        Averages weigh colour by alpha, and what is fully transparent counts for nothing; or colour
        is filtered as it is stored; or so is the alpha itself.
    palette : {"colours", "indices"}
        What is filtered of a palette image. With "indices" the output keeps the palette.
    compression : {"none", "lzw", "deflate", "zstd", "group4"}, optional
        Of TIFF outputs; by default the source's.
    along : str, optional
        The third axis of volumes, such as "T". By default a file's Z, else T, else its pages.
    stack : bool
        Take each folder's files, in natural order, as the slices of one volume.
    progress : callable, optional
        Called as each file ends, with its outcome (``input``, ``output``, ``status``, ``error``,
        ``warnings``) and the summary so far. Without it, failures and losses become warnings.

    Returns
    -------
    Summary
        With ``ok``, ``total``, ``done``, ``skipped``, ``failures`` (their outcomes),
        ``passed_over``, ``devices``, ``seconds`` and ``stage_seconds``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gf.write_image(pathlib.Path(folder, "a.png"), np.eye(8, dtype=np.uint8))
    ...     gf.process_files(folder, pathlib.Path(folder, "clean"), "max-median:size=5").done
    1
    """
    from gpufilt.batch.file_steps import Options
    from gpufilt.batch.job import Job  # threads, queues and Dask's glue are slow to import

    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function, not {progress!r}")
    several = isinstance(inputs, Iterable) and not isinstance(inputs, str | bytes)
    job = Job(
        [_text("inputs", path) for path in (inputs if several else [inputs])],  # type: ignore[union-attr]
        _text("output", output),
        Pipeline(*pipeline) if isinstance(pipeline, list) else Pipeline(pipeline),
        device=device,
        format=format,
        quality=quality,
        overwrite=overwrite,
        resume=resume,
        report=None if report is None else Path(_text("report", report)),
        max_pixels=max_pixels,
        memory=memory,
        scheduler=scheduler,
        options=Options(alpha, palette, compression, along, stack),
    )
    messages: list[str] = []
    unsaid = 0
    with job, closing(job.outcomes()) as outcomes:
        for outcome in outcomes:
            if progress is not None:
                progress(outcome, job.summary)
                continue
            messages += [
                f"{outcome.input}: {text}" for text in (outcome.error, *outcome.warnings) if text
            ]
            unsaid += len(messages[_MOST_WARNINGS:])
            del messages[_MOST_WARNINGS:]
    # Only now, so that a filter which turns warnings into errors cannot break off the run.
    if unsaid:
        messages.append(f"{unsaid:,} more failures and losses; report= lists them all")
    if job.summary.stopped:
        messages.append(f"the run was stopped: {job.summary.stopped}")
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return job.summary


def _text(name: str, path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be given as text or paths, not {type(path).__name__}")
    return os.fsdecode(path)
