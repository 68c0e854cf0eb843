"""How often a whole training step would make a GPU wait. Torch's meta device stands in for one."""

from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from helpers import kspace
from torch.overrides import TorchFunctionMode

from bjork.training import run
from bjork.training.arguments import make_job
from bjork.training.batches import Steps

READS = {"item": 0.0, "__float__": 0.0, "__int__": 0, "__index__": 0, "__bool__": False}


class Waits(TorchFunctionMode):
    """Counts reads from the device and blocking copies to it. Any other read raises, since meta has no values."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        on_device = bool(args) and isinstance(args[0], torch.Tensor) and args[0].is_meta
        if on_device and name in (*READS, "tolist"):
            self.counts[name] += 1
            return READS.get(name, [0.0, 100.0])
        result = function(*args, **kwargs)
        copies = name == "new_tensor" or (name in ("to", "tensor", "as_tensor") and not on_device)
        if copies and result.is_meta and not kwargs.get("non_blocking"):
            self.counts[name] += 1
        return result


@pytest.mark.parametrize(
    ("recon", "settings", "waits"),
    [
        ("cg_sense", {}, {"tolist": 1, "__bool__": 3}),
        ("cs", {"trajectory": {"constraint": "penalty"}}, {"tolist": 1}),
        ("adaptive", {"trajectory": {"constraint": "penalty"}}, {"tolist": 1}),
        ("unn", {"trajectory": {"model": "lines"}}, {"tolist": 1}),
        ("qpls", {"field": {"maps": "simulated"}, "trajectory": {"constraint": "penalty"}}, {"tolist": 2}),
    ],
)
def test_a_step_waits_a_stated_few_times(recon, settings, waits, monkeypatch):
    monkeypatch.setattr("bjork.trajectory.projection.ITERATIONS_PER_ROUND", 1)
    shots = {"shots": 4, "samples": 64, "dwell_us": 10, "spiral": {"tune": False}, **settings.get("trajectory", {})}
    changes = {**settings, "image": {"matrix": 32, "fov_mm": 240}, "trajectory": shots}
    state = run._prepare(make_job(kspace(slices=3), "even_lines", recon, None, None, changes), torch.device("cpu"))
    share = Steps(state.splits["train"], range(1), 2, 0, noisy_samples=256)[0]
    learner = state.learner.to("meta")
    learner.recon.iterations = 2
    learner.weights = list(learner.recon.parameters())
    adam = learner.configure_optimizers()
    learner._trainer = SimpleNamespace(global_rank=0, strategy=SimpleNamespace(reduce=lambda values, **_: values))
    learner.manual_backward, learner.optimizers = torch.Tensor.backward, lambda: adam
    monkeypatch.setattr(torch.Tensor, "normal_", None)  # the loader has drawn the noise
    with Waits() as mode:
        learner.training_step(share.to("meta", non_blocking=True), 0)
    assert mode.counts == waits and learner.progress.global_step == 1
