"""Square quadrature amplitude modulation (QAM), Gray-mapped as in 3GPP TS 38.211, and its detectors.

A symbol's label is the integer whose binary digits are its bits, `b0` first. Both detectors work on the matched
filter's output `u = A^H C^-1 y` and on `gram = A^H C^-1 A`, for `y = A s + noise` with noise covariance `C`.
"""

import torch
from torch import Tensor

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6}
MAX_ML_CANDIDATES = 2**16
_METRICS_AT_ONCE = {"cpu": 2**17, "accelerator": 2**25}


def digits(numbers: Tensor, places: int, bits: int = 1) -> Tensor:
    """`(..., places)`: the digits of `numbers` in base `2^bits`, the most significant first."""
    shifts = bits * torch.arange(places - 1, -1, -1, device=numbers.device)
    return (numbers.unsqueeze(-1) >> shifts) & (2**bits - 1)


class Constellation:
    """`2^bits` points of mean power 1. Even bits set the real part and odd bits the imaginary part."""

    def __init__(self, bits: int, device: torch.device) -> None:
        self.bits = bits
        label_bits = digits(torch.arange(2**bits, device=device), bits)
        signs = 1 - 2 * label_bits.unflatten(-1, (bits // 2, 2))
        # For 64-QAM the real part is (1 - 2 b0)(4 - (1 - 2 b2)(2 - (1 - 2 b4))).
        levels = signs[:, -1]
        for depth in range(1, bits // 2):
            levels = signs[:, -1 - depth] * (2**depth - levels)
        self._side = 2 ** (bits // 2)
        self._scale = (2 * (2**bits - 1) / 3) ** 0.5
        self.points = torch.view_as_complex(levels.double() / self._scale)
        self._label_of_cell = self._cell(self.points).argsort()
        self._ones = label_bits.sum(-1)

    def bit_errors(self, sent: Tensor, decided: Tensor) -> Tensor:
        """The number of bits in which two labels differ."""
        return self._ones.take(sent ^ decided)

    def detect_mmse(self, u: Tensor, gram: Tensor) -> Tensor:
        """Labels `(n, uses, streams)` of the points nearest to the unbiased linear MMSE estimate."""
        inverse = torch.linalg.inv_ex(gram + torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)).inverse
        bias = (inverse @ gram).diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)
        unbiased = inverse / torch.where(bias > 1e-200, bias, 1)
        return self._label_of_cell.take(self._cell(u @ unbiased.mT))

    def detect_ml(self, u: Tensor, gram: Tensor) -> Tensor:
        """Labels `(n, uses, streams)` of the vectors that minimize `s^H gram s - 2 Re(s^H u)`."""
        draws, uses, streams = u.shape
        labels = digits(torch.arange(2 ** (self.bits * streams), device=u.device), streams, self.bits)
        s = self.points[labels]
        table = -2 * torch.view_as_real(s).flatten(-2).T
        heard = torch.view_as_real(u).flatten(-2)
        best = torch.empty(draws, uses, dtype=torch.int64, device=u.device)
        vectors = max(1, _METRICS_AT_ONCE["cpu" if u.is_cpu else "accelerator"] // len(s))
        step = max(1, vectors // uses)
        for draw in range(0, draws, step):
            rows = slice(draw, draw + step)
            power = ((s.conj() @ gram[rows]) * s).real.sum(-1).unsqueeze(-2)
            for use in range(0, uses, vectors):
                columns = slice(use, use + vectors)
                best[rows, columns] = _argmin((heard[rows, columns] @ table).add_(power))
        return labels.index_select(0, best.flatten()).view(u.shape)

    def _cell(self, values: Tensor) -> Tensor:
        """The position on the square grid of the point nearest to each value."""
        steps = (torch.view_as_real(values) * (self._scale / 2) + self._side / 2).nan_to_num_()
        column, row = steps.clamp_(0, self._side - 1).long().unbind(-1)
        return row * self._side + column


def _argmin(metrics: Tensor) -> Tensor:
    """The index of the least metric, by NumPy on a CPU, which uses vector instructions where torch does not."""
    return torch.from_numpy(metrics.numpy().argmin(-1)) if metrics.is_cpu else metrics.argmin(-1)
