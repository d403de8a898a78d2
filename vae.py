"""A variational autoencoder with one latent: the collective variable of §5.1."""

import numpy as np

from mlp import MLP, Adam, softplus


class VAE:
    """Two hidden layers of 50 with Softplus on each side (Appendix F).

    The encoder gives the mean μ and log-variance ℓ of the latent; the coordinate is μ.
    """

    def __init__(self, frames: np.ndarray, seed: int = 0) -> None:
        # One scale for all axes, so that narrow noisy ones stay narrow.
        self.centre, self.scale = frames.mean(axis=0), frames.std(axis=0).max()
        self.encoder = MLP([frames.shape[1], 50, 50, 2], softplus, seed)
        self.decoder = MLP([1, 50, 50, frames.shape[1]], softplus, seed + 1)
        self.encoder.layers()[-1][0][:] *= 0.1  # start near the prior
        self.variance = 0.15  # of a frame about its reconstruction, in units of scale²

    def coordinate(self, frames: np.ndarray) -> np.ndarray:
        return self.encoder.forward(((frames - self.centre) / self.scale).T, order=0).output[0]

    def loss(self, frames: np.ndarray, noise: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The negative evidence lower bound, and its gradients for the encoder and the decoder.

        With z = μ + e^(ℓ/2) noise, it is |decode(z) − x|²/2s² + ½(μ² + e^ℓ − ℓ − 1) a frame,
        where s² is `variance`.
        """
        x, n = ((frames - self.centre) / self.scale).T, len(frames)
        encoded = self.encoder.forward(x)
        mu, log_variance = encoded.output
        spread = np.exp(log_variance / 2)
        decoded = self.decoder.forward((mu + spread * noise)[None])
        error = decoded.output - x
        divergence = (mu**2 + spread**2 - log_variance - 1) / 2
        value = ((error**2).sum() / (2 * self.variance) + divergence.sum()) / n

        (dz,), decoder_gradient = self.decoder.backward(decoded, error / self.variance / n)
        d_mu = dz + mu / n  # through z, and through the divergence
        d_log_variance = dz * noise * spread / 2 + (spread**2 - 1) / (2 * n)
        _, encoder_gradient = self.encoder.backward(encoded, np.stack([d_mu, d_log_variance]))
        return float(value), encoder_gradient, decoder_gradient

    def fit(self, frames: np.ndarray, seed: int = 0, updates: int = 2000) -> None:
        rng, optimisers = np.random.default_rng(seed), (Adam(0), Adam(0))
        for n in range(updates):
            batch = frames[rng.integers(len(frames), size=128)]
            _, *gradients = self.loss(batch, rng.normal(size=len(batch)))
            for net, adam, g in zip(
                (self.encoder, self.decoder), optimisers, gradients, strict=True
            ):
                adam.learning_rate = 3e-3 * (1 - n / updates)
                net.theta += adam.step(g)
