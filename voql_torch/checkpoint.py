"""The checkpoint file: safetensors, with one versioned JSON header. Reading it runs no code."""

import hashlib
import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from voql_torch.errors import VOQLError
from voql_torch.files import write_atomically

VERSION = 4
_HEADER = "voql"
_DTYPES = {
    torch.bool: "BOOL",
    torch.uint8: "U8",
    torch.uint16: "U16",
    torch.uint32: "U32",
    torch.uint64: "U64",
    torch.int8: "I8",
    torch.int16: "I16",
    torch.int32: "I32",
    torch.int64: "I64",
    torch.bfloat16: "BF16",
    torch.float16: "F16",
    torch.float32: "F32",
    torch.float64: "F64",
    torch.complex64: "C64",
}


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """`state` nests dicts and lists of JSON values, numpy arrays and tensors."""
    tensors: dict[str, Tensor] = {}
    names: dict[object, str] = {}

    def pack(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray | Tensor):
            if isinstance(value, Tensor):
                tensor = value.detach().cpu().contiguous()
            else:
                # The replay buffer is large, and is not copied.
                plain = value.flags.writeable and min(value.strides, default=0) >= 0
                tensor = torch.from_numpy(value if plain else value.copy()).contiguous()
            # The plan and the policies on trial have many tensors in common.
            alike = names.setdefault(
                (tensor.dtype, tensor.shape, hashlib.sha1(_bytes(tensor)).digest()), name
            )
            tensors.setdefault(alike, tensor)
            return {"$tensor" if isinstance(value, Tensor) else "$array": alike}
        if isinstance(value, dict):
            return {key: pack(item, f"{name}/{key}".lstrip("/")) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [pack(item, f"{name}/{i}") for i, item in enumerate(value)]
        value = value.item() if isinstance(value, np.generic) else value
        return {"$float": str(value)} if isinstance(value, float) and not np.isfinite(value) else value

    header = {"version": VERSION, "state": pack(state, "")}
    header["crc32"] = _checksum(header["state"], tensors)
    write_atomically(path, *_pieces(tensors, {_HEADER: json.dumps(header, allow_nan=False)}))


def _pieces(tensors: dict[str, Tensor], metadata: dict[str, str]) -> list[bytes | memoryview]:
    """A safetensors file, as views of the tensors. The library would copy the replay buffer twice."""
    index: dict[str, Any] = {"__metadata__": metadata}
    pieces, start = [], 0
    # The widest types come first, so that every tensor is aligned.
    for name, tensor in sorted(tensors.items(), key=lambda item: -item[1].element_size()):
        if tensor.dtype not in _DTYPES:
            raise VOQLError(f"a checkpoint cannot hold {name}, whose type is {tensor.dtype}")
        span = [start, start := start + tensor.nbytes]
        index[name] = {"dtype": _DTYPES[tensor.dtype], "shape": tensor.shape, "data_offsets": span}
        pieces.append(_bytes(tensor))
    text = json.dumps(index).encode()
    text += b" " * (-len(text) % 8)
    return [len(text).to_bytes(8, "little"), text, *pieces]


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise VOQLError(f"there is no checkpoint file at {path}")
    try:
        with safe_open(os.fspath(path), framework="pt") as file:
            header = _header(path, file.metadata() or {})
            # A copy, so that the agent does not depend on a mapped file that the next save replaces.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise VOQLError(f"{path} is cut off, damaged or not a safetensors file ({error})") from error
    if _checksum(header.get("state"), tensors) != header.get("crc32"):
        raise VOQLError(f"{path} is damaged: its data does not match its checksum")

    taken: set[str] = set()

    def take(name: str) -> Tensor:
        """One tensor of the file may stand for several, which must not share memory."""
        tensor = tensors[name].clone() if name in taken else tensors[name]
        taken.add(name)
        return tensor

    def unpack(value: Any) -> Any:
        match value:
            case {"$tensor": name}:
                return take(name)
            case {"$array": name}:
                return take(name).numpy()
            case {"$float": text}:
                return float(text)
            case dict():
                return {key: unpack(item) for key, item in value.items()}
            case list():
                return [unpack(item) for item in value]
        return value

    try:
        return unpack(header["state"])
    except (KeyError, TypeError, ValueError) as error:
        raise VOQLError(f"{path} is damaged: its header names {error}, which it does not hold") from error


def _header(path: str | os.PathLike[str], metadata: dict[str, str]) -> dict[str, Any]:
    if _HEADER not in metadata:
        raise VOQLError(f"{path} is a safetensors file, but not a voql-torch checkpoint")
    try:
        header = json.loads(metadata[_HEADER])
        newer = header["version"] > VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise VOQLError(f"{path} is damaged: its header cannot be read") from error
    if newer:
        raise VOQLError(
            f"{path} has format version {header['version']}, newer than this library's {VERSION}: "
            "upgrade voql-torch"
        )
    return header


def _checksum(state: Any, tensors: dict[str, Tensor]) -> int:
    checksum = zlib.crc32(json.dumps(state).encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(_bytes(tensors[name]), checksum)
    return checksum


def _bytes(tensor: Tensor) -> bytes | memoryview:
    return tensor.reshape(-1).view(torch.uint8).numpy().data if tensor.numel() else b""
