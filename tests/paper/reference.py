"""Algorithm 1 and LSVI-UCB in slow, plain numpy, written from the pseudocode. Nothing here uses the library.

Both take the features as an array (H, S, A, d), and keep every sample of every level in a list.
"""

from math import log, sqrt

import numpy as np


class Parameters:
    """The paper's table. `scale` multiplies every radius, √λ with them, and the leading term of u_t."""

    def __init__(self, *, d, H, T, log_n, log_nb, delta, scale, eps=0.0, lam=1.0, L=1.0, C=1.0):
        self.eps, self.L = eps, L
        self.alpha = alpha = sqrt(1 / (T * H))
        self.lam = scale**2 * lam
        self.ridge = self.lam / (4 * L**2)

        delta_th = delta / (T + 1) / (H + 1)
        peeling = (2 * log(4 * L * T / alpha) + 2) * (log(8 * L / alpha**2) + 2)
        both = log_n + log_nb
        upsilon = sqrt(2 * log_n + log(peeling / delta_th))
        iota = 3 * sqrt(both + log(peeling / delta_th))
        iota_dot = sqrt(2 * (both + log((2 * log(18 * L * T) + 2) * (log(18 * L) + 2) / delta_th)))
        iota_prime = sqrt(2 * (both + log((2 * log(32 * L * T) + 2) * (log(32 * L) + 2) / delta_th)))
        root = sqrt(2 * log_n + log((T + 1) * (H + 1) * peeling / delta))

        self.iota, self.root_upsilon = scale * iota, scale * sqrt(upsilon)
        self.beta_1 = lambda t: scale * (sqrt(6 * sqrt(lam) + 156) * root + sqrt(8 * t * L / alpha**2 * eps))
        self.beta_2 = lambda t: scale * sqrt(2 * (24 * L + 21) * iota_dot**2 + 20 * t * L * eps)
        self.beta_bar = lambda t: scale * sqrt(8 * (11 * L + 9) * iota_prime**2 + 32 * t * L * eps)

        d_alpha = 2 * d * log(1 + T / (alpha**2 * d * self.ridge))
        union = log(T * H / (alpha * delta))
        leading = sqrt(log_n + union + T / alpha**2 * eps) * (both + union) * H**2.5 * sqrt(d_alpha)
        self.u = lambda t: C * (scale * leading / sqrt(t) + H**2 * eps + H * delta)


def regress(phi, samples, targets, sigmas, ridge):
    """The weighted ridge fit and the width ‖φ‖_{Σ⁻¹} at every pair: (S, A, d) -> two of (S, A)."""
    gram, moment = ridge * np.eye(phi.shape[-1]), np.zeros(phi.shape[-1])
    for (x, a, _, _), y, sigma in zip(samples, targets, sigmas, strict=True):
        gram += np.outer(phi[x, a], phi[x, a]) / sigma**2
        moment += phi[x, a] * y / sigma**2
    return phi @ np.linalg.solve(gram, moment), np.sqrt(((phi @ np.linalg.inv(gram)) * phi).sum(2))


class Algorithm1:
    """`moment_of` is j in the second moment's target (r + f_j(x′))². Levels count from 0, episodes from 1."""

    def __init__(self, phi, parameters, moment_of):
        self.phi, self.p, self.moment_of = phi, parameters, moment_of
        self.samples = [[] for _ in phi]
        self.sigma_bars = [[] for _ in phi]

    def plan(self, t):
        p, (H, S, A, _) = self.p, self.phi.shape
        self.t, self.switched = t, False
        self.f = f = {j: np.zeros((H + 1, S, A)) for j in (1, 2, -2)}
        self.pessimistic_fit, self.g, self.D, self.weighted_D = np.zeros((4, H, S, A))
        for h in reversed(range(H)):
            phi, samples = self.phi[h], self.samples[h]
            ones = [1.0] * len(samples)
            later = {j: f[j][h + 1].max(1) for j in f}
            y = {j: [r + later[j][following] for _, _, r, following in samples] for j in f}

            fit_1, self.weighted_D[h] = regress(phi, samples, y[1], self.sigma_bars[h], p.ridge)
            b_1 = self.weighted_D[h] * sqrt(p.beta_1(t) ** 2 + p.lam)
            f[1][h] = np.minimum(fit_1 + b_1 + p.eps, 1)

            fit_2, self.D[h] = regress(phi, samples, y[2], ones, p.ridge)
            self.pessimistic_fit[h], _ = regress(phi, samples, y[-2], ones, p.ridge)
            b_2 = self.D[h] * sqrt(p.beta_2(t) ** 2 + p.lam)
            f[2][h] = np.minimum(fit_2 + 2 * b_1 + b_2 + 3 * p.eps, 2)
            f[-2][h] = np.maximum(self.pessimistic_fit[h] - b_2 - p.eps, 0)

            self.g[h], _ = regress(phi, samples, np.square(y[self.moment_of]), ones, p.ridge)

    def scores(self, h, x):
        """The exploration rule: the values on which the action at this step must be greedy."""
        if not self.f[1][h, x].max() >= self.f[2][h, x].max() - self.p.u(self.t):
            self.switched = True
        return self.f[2 if self.switched else 1][h, x]

    def record(self, h, x, a, r, following):
        """Stores a sample, and returns the four terms whose maximum is its σ̄."""
        p, t, z = self.p, self.t, (h, x, a)
        radius = sqrt(p.beta_bar(t) ** 2 + p.lam) + 2 * p.L * sqrt(p.beta_2(t) ** 2 + p.lam)
        estimate = self.g[z] - self.pessimistic_fit[z] ** 2 + self.D[z] * radius + 2 * (1 + p.L) * p.eps
        terms = {
            "sigma": sqrt(4 if t == 1 else max(0, min(4, estimate))),
            "alpha": p.alpha,
            "gap": sqrt(2) * p.iota * sqrt(max(0, self.f[2][z] - self.f[-2][z])),
            "width": 2 * (p.root_upsilon + p.iota) * sqrt(self.weighted_D[z]),
        }
        self.samples[h].append((x, a, r, following))
        self.sigma_bars[h].append(max(terms.values()))
        return terms


def lsvi_ucb(phi, samples, beta, lam):
    """Q_h = min(⟨w_h, φ⟩ + β·‖φ‖_{Λ⁻¹}, 1), (H, S, A)."""
    q = np.zeros((len(phi) + 1, *phi.shape[1:3]))
    for h in reversed(range(len(phi))):
        targets = [r + q[h + 1, following].max() for _, _, r, following in samples[h]]
        fit, width = regress(phi[h], samples[h], targets, [1.0] * len(targets), lam)
        q[h] = np.minimum(fit + beta * width, 1)
    return q[:-1]
