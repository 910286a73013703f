"""Minimum class confusion (Jin, Wang, Long and Wang, ECCV 2020)."""

from torch import Tensor


def class_confusion(logits: Tensor, temperature: float) -> Tensor:
    """The share of each class's mass that it has in common with others, averaged. [N, K] -> []."""
    log_p = (logits / temperature).log_softmax(1)
    p = log_p.exp()
    certainty = 1 + (p * log_p).sum(1).exp().detach()  # [N]
    confusion = (p * certainty[:, None]).T @ p  # [K, K]
    return 1 - (confusion.diagonal() / confusion.sum(1).clamp(min=1e-12)).mean()
