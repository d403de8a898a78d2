"""The VAE's loss and its gradients."""

import numpy as np
from finite_differences import along_theta
from numpy.testing import assert_allclose
from small_systems import model_points

from vae import VAE

rng = np.random.default_rng(0)


def test_vae_gradients_with_fixed_noise():
    x, noise = model_points(5, 9), rng.normal(size=9)
    vae = VAE(x)
    for net, gradient in zip((vae.encoder, vae.decoder), vae.loss(x, noise)[1:], strict=True):
        w = rng.normal(size=len(gradient))
        assert_allclose(gradient @ w, along_theta(net, w, lambda: vae.loss(x, noise)[0]), rtol=1e-6)


def test_the_vae_loss_of_networks_that_return_zero():
    vae = VAE(x := model_points(5, 9))
    vae.encoder.theta[:] = vae.decoder.theta[:] = 0
    vae.decoder.layers()[-1][1][:] = 1
    error = (x - x.mean(axis=0)) / vae.scale - 1
    assert_allclose(vae.loss(x[:4], np.ones(4))[0], (error[:4] ** 2).sum() / 4 / (2 * vae.variance))
