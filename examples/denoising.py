"""Learn the weights of total-variation denoising through a matrix-free QP, on 256×256 photographs.

The image u minimises ‖u − f‖²/2 + Σ wᵢ|(Du)ᵢ|, where D takes differences of neighbouring pixels.
The dual is a box QP in 131,072 variables: u = f − Dᵀp, where p minimises ‖f − Dᵀp‖²/2 over
|p| ≤ w. A small ridge on p rounds the corner of |·|, and keeps conjugate gradients quick.
The weights w fall where the blurred image has an edge; how far and how fast is learnt.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import skimage
from harness import command_line, panels, save, train

import jaxqp

NOISE, RIDGE = 0.1, 0.1


def differences(image: jax.Array) -> jax.Array:
    return jnp.stack([image - jnp.roll(image, 1, axis) for axis in (0, 1)]).ravel()


def divergence(p: jax.Array) -> jax.Array:
    """Dᵀp, for a square image."""
    down, across = p.reshape(2, -1, round((len(p) / 2) ** 0.5))
    return down - jnp.roll(down, -1, 0) + across - jnp.roll(across, -1, 1)


def hessian(ridge: jax.Array, p: jax.Array) -> jax.Array:
    return differences(divergence(p)) + ridge * p


def denoise(logs: jax.Array, noisy: jax.Array) -> tuple[jax.Array, jaxqp.Solution]:
    base, sharpness = jnp.exp(logs)
    blurred = jax.scipy.signal.convolve2d(noisy, jnp.ones((3, 3)) / 9, mode="same")
    weights = base / (1 + sharpness * jnp.abs(differences(blurred)))
    Q = jaxqp.Operator(hessian, RIDGE, (len(weights), len(weights)))
    dual = jaxqp.solve(Q, -differences(noisy), lb=-weights, ub=weights)
    return noisy - divergence(dual.x), dual


def loss(logs: jax.Array, pair: tuple[jax.Array, jax.Array]) -> jax.Array:
    return jnp.mean((denoise(logs, pair[0])[0] - pair[1]) ** 2) / NOISE**2


def main(quick: bool, out: Path) -> dict[str, float]:
    rng, size = np.random.default_rng(0), 48 if quick else 256
    photographs = skimage.color.rgb2gray(skimage.data.astronaut()), skimage.data.camera()
    seen, clean = (skimage.transform.resize(image, (size, size)) for image in photographs)
    noisy = clean + NOISE * rng.normal(size=clean.shape)

    start = jnp.log(jnp.array([0.02, 1.0]))
    pairs = [(seen + NOISE * rng.normal(size=seen.shape), seen) for _ in range(20)]
    trail, _ = train(loss, start, optax.adam(0.25, b1=0.5), pairs)
    images, decibels = {"noisy": noisy}, {}
    for name, logs in (("first weights", start), ("learnt weights", trail[-1])):
        images[name], dual = jax.jit(denoise)(logs, noisy)
        dual.raise_for_status()

    figure, axes = panels(3)
    for panel, (name, image) in zip(axes, images.items(), strict=True):
        decibels[name] = -10 * np.log10(np.mean((image - clean) ** 2))
        print(f"held-out image, {name}: PSNR {decibels[name]:.1f} dB")
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set(title=f"{name}: {decibels[name]:.1f} dB", xticks=[], yticks=[])
    save(figure, out / "denoising.png")
    return decibels


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
