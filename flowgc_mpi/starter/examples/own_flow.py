"""A small flow of one's own, for the --flow flag.

flowgc run jobs/beta3.toml --flow examples/own_flow.py:MoebiusFlow --domain 4 --block 8 --n1 20 --out runs/own
"""

import torch

from flowgc_mpi import Flow


class MoebiusFlow(Flow):
    """Each free link θ_0(x) in turn squeezes the plaquette below it in x1 towards zero, by a Möbius map."""

    def __init__(self, domain: int, beta: float) -> None:
        super().__init__(domain)
        self.width = (1 + 4 * beta) ** -0.5

    def squeeze(self, links: torch.Tensor, columns: range, width: float) -> tuple[torch.Tensor, torch.Tensor]:
        links, log_jacobian = links.clone(), links.new_zeros(len(links))
        for x1 in columns:
            angle = links[:, 0, :-1, x1] + links[:, 1, 1:, x1] - links[:, 0, :-1, x1 + 1] - links[:, 1, :-1, x1]
            cos = (angle / 2).cos()
            sin = width * (angle / 2).sin()
            links[:, 0, :-1, x1 + 1] -= 2 * torch.atan2(sin, cos) - angle
            log_jacobian = log_jacobian + (width / (cos**2 + sin**2)).log().sum(1)
        return links, log_jacobian

    def forward(self, links: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.squeeze(links, range(self.domain - 2), self.width)

    def inverse(self, links: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.squeeze(links, range(self.domain - 3, -1, -1), 1 / self.width)
