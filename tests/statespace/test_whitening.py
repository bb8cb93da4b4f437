import torch

from dsp_torch.statespace.fitting.whitening import whiten


def test_the_gradient_matches_finite_differences():
    generator = torch.Generator().manual_seed(0)
    factor, noise, values = (torch.rand(size, generator=generator).double() for size in ((8, 4), (5,), (5,)))
    inputs = [x.requires_grad_() for x in (factor, noise, values)]
    assert torch.autograd.gradcheck(lambda f, *rest: whiten(f @ f[:5].T, *rest), inputs)
