"""Compiles each kernel as the engine launches it, for the GPUs named on the command line. It needs none of them."""

import json
import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from bjork.operators.engines import triton as engine
from bjork.operators.engines.base import Accuracy

POINTERS = {torch.complex64: "*fp32", torch.float32: "*fp32", torch.int32: "*i32", torch.int64: "*i64"}


def compile_in_place_of_launch(kernel, _, *arguments, **constants):
    """As Triton does, it takes an argument of 1 for a constant, and arrays for aligned."""
    values = dict(zip(kernel.arg_names, arguments)) | constants
    signature, fixed, hints = {}, {}, {}
    for parameter in kernel.params:
        value = values[parameter.name]
        if isinstance(value, torch.Tensor):
            signature[parameter.name] = POINTERS[value.dtype]
            hints[(parameter.num,)] = [["tt.divisibility", 16]]
        elif parameter.is_constexpr or value == 1:
            signature[parameter.name], fixed[parameter.name] = "constexpr", value
        else:
            signature[parameter.name] = "i32"
    source, options = ASTSource(kernel, signature, fixed, hints), {"num_warps": constants.get("num_warps", 4)}
    for capability in sys.argv[1:]:
        code = triton.compile(source, GPUTarget("cuda", int(capability), 32), options).asm
        facts = {"kernel": kernel.__name__, "ptx": code["ptx"], "binary_bytes": len(code["cubin"])}
        print(json.dumps(facts))


engine.launch = compile_in_place_of_launch
for shape, coils in (((320, 320), 16), ((120, 120, 90), 1)):
    maps = torch.empty(1, coils, *shape, dtype=torch.complex64, device="meta")
    omega = torch.empty(20_480, len(shape), device="meta")
    engine.TritonEngine(omega, maps, Accuracy(5e-4)).gram(maps[:, 0])
