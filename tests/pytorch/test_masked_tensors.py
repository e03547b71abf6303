"""PyTorch's masked tensors, whose mask is true where an entry is valid."""

import pytest
import torch

from chebsolve import solve


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_a_masked_tensor_is_refused_if_it_hides_an_entry():
    A, values = torch.ones(3, 1), torch.tensor([0.0, 2.0, 1.0])
    with pytest.raises(TypeError, match="f is a masked array"):
        solve(A, torch.masked.masked_tensor(values, values != 1))
    whole = torch.masked.masked_tensor(values, values < 9)
    assert float(solve(A, whole).error) == pytest.approx(1, rel=1e-3)
