"""How often a whole training step would make a GPU wait. Torch's meta device stands in for one."""

import pytest
import torch
from helpers import prepared_run
from torch.overrides import TorchFunctionMode

from bjork.learning.batches import StepDataset
from bjork.learning.module import ProcessGroup

READS = {"item": 0.0, "__float__": 0.0, "__int__": 0, "__index__": 0, "__bool__": False, "tolist": [0.0, 100.0]}
PENALTY = {"trajectory": {"constraint": "penalty"}}


class Waits(TorchFunctionMode):
    """Counts reads from the device and blocking copies to it. Any other read raises, since meta has no values.

    Every test of convergence reads as false, which is the worst case.
    """

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        on_device = bool(args) and isinstance(args[0], torch.Tensor) and args[0].is_meta
        if on_device and name in READS:
            self.count += 1
            return READS[name]
        result = function(*args, **kwargs)
        copies = name == "new_tensor" or (name in ("to", "tensor", "as_tensor") and not on_device)
        self.count += copies and result.is_meta and not kwargs.get("non_blocking")
        return result


def waits_in_a_step(recon, overrides):
    state = prepared_run(recon, overrides)
    state.learner.progress.has_hashed_noise = True
    batch = StepDataset(state.splits["train"], range(1), 2, 0)[0]
    learner = state.learner.to("meta")
    alone = ProcessGroup(0, torch.Tensor.backward, lambda values: values, learner.configure_optimizers().step)
    with Waits() as waits:
        learner.learn_from(batch._replace(slices=[one.sent_to("meta") for one in batch.slices]), alone)
    assert learner.progress.global_step == 1
    return waits.count


# docs/architecture.md promises one read for the loss, at most three for the projection, and one for a field.
@pytest.mark.parametrize(
    ("recon", "overrides", "most"),
    [
        pytest.param("cg_sense", {}, 1 + 3, marks=pytest.mark.slow),
        ("cs", PENALTY, 1),
        ("adaptive", PENALTY, 1),
        ("unn", {"trajectory": {"model": "lines"}}, 1),
        ("qpls", {**PENALTY, "field": {"maps": "simulated"}}, 1 + 1),
    ],
)
def test_a_step_waits_at_most_as_often_as_promised(recon, overrides, most):
    assert waits_in_a_step(recon, overrides) <= most


def test_a_wait_is_noticed():
    values = torch.ones(2, device="meta")
    with Waits() as waits:
        float(values.sum())
        values.new_tensor([1.0])
    assert waits.count == 2
