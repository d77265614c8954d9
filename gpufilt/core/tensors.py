"""What PyTorch has beyond DLPack: dtypes, bfloat16, tensors as numbers, and loader workers.

PyTorch is never imported here. Whoever has one of its objects has done that.
"""

import sys
from typing import Any


def _is_torchs(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), kind, ()))


def is_bfloat16(value: Any) -> bool:
    """Of a tensor or a dtype. NumPy lacks this type, so it travels as float32."""
    dtype = value.dtype if _is_torchs(value, "Tensor") else value
    return _is_torchs(dtype, "dtype") and str(dtype) == "torch.bfloat16"


def plain(value: Any) -> Any:
    """An argument with a 0-d tensor as its number, and a dtype by its name."""
    if type(value) in (tuple, list) and "torch" in sys.modules:
        return type(value)(map(plain, value))
    if _is_torchs(value, "dtype") and not is_bfloat16(value):
        return str(value).removeprefix("torch.")
    return value.item() if _is_torchs(value, "Tensor") and value.ndim == 0 else value


def in_loader_worker() -> bool:
    data = sys.modules.get("torch.utils.data")
    return data is not None and getattr(data, "get_worker_info", lambda: None)() is not None
