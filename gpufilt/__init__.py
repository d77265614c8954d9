"""Fast, exact image filters for large batches, on NumPy and on CuPy.

The public interface is ``gpufilt.__all__`` and the command line. Submodules may change.
"""

# ruff: noqa: F403
from gpufilt import batch, diagnosis, io
from gpufilt.backends.devices import devices, free_memory, to_device
from gpufilt.batch import *
from gpufilt.core.threads import get_num_threads, set_num_threads
from gpufilt.diagnosis import *
from gpufilt.filters import (
    denoising,
    directional,
    frequency,
    noise,
    order,
    quality,
    ranks,
    tone,
)
from gpufilt.filters import linear as _linear  # gpufilt.linear is the point operation
from gpufilt.filters.denoising import *
from gpufilt.filters.directional import *
from gpufilt.filters.frequency import *
from gpufilt.filters.linear import *
from gpufilt.filters.noise import *
from gpufilt.filters.order import *
from gpufilt.filters.quality import *
from gpufilt.filters.ranks import *
from gpufilt.filters.tone import *
from gpufilt.io import *

__version__ = "0.1.0"

__all__ = ["devices", "free_memory", "get_num_threads", "set_num_threads", "to_device"]
__all__ += directional.__all__
__all__ += ranks.__all__
__all__ += order.__all__
__all__ += tone.__all__
__all__ += _linear.__all__
__all__ += frequency.__all__
__all__ += noise.__all__
__all__ += quality.__all__
__all__ += denoising.__all__
__all__ += diagnosis.__all__
__all__ += io.__all__
__all__ += batch.__all__
