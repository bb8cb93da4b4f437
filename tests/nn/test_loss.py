import torch

from dsp_torch.nn import masked_mse


def test_gaps_count_in_neither_the_error_nor_the_gradient():
    estimate = torch.zeros(2, 2, requires_grad=True)
    truth = torch.tensor([[1.0, torch.nan], [2.0, 4.0]])
    assert masked_mse(estimate, truth, -1).tolist() == [1, 10]
    error = masked_mse(estimate, truth)
    error.backward()
    assert error.item() == 7
    torch.testing.assert_close(estimate.grad, torch.tensor([[-2.0, 0], [-4, -8]]) / 3)
