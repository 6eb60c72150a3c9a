"""The rates of Lotka and Volterra's predators and prey, with diffrax as the solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxde

jax.config.update("jax_enable_x64", True)
times = np.linspace(0, 5, 21)


def slope(t: jax.Array, y: jax.Array, rates: jax.Array) -> jax.Array:
    return y * jnp.stack([rates[0] - rates[1] * y[1], rates[2] * y[0] - rates[3]])


def animals(rates: jax.Array, times: jax.Array) -> jax.Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        t0=0,
        t1=times[-1],
        dt0=0.1,
        y0=jnp.array([2.0, 1.0]),
        args=rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
        adjoint=diffrax.ForwardMode(),  # for the Jacobian, which would otherwise take differences
        max_steps=200,
        throw=False,  # or the first point at which the solver fails would end all runs
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.inf)


observed = animals(jnp.array([1.2, 1.0, 0.6, 0.8]), times)
result = jaxde.fit(animals, [(0, 10)] * 4, times, observed, runs=4)
print("rates", result.best.x.round(3), "portable:", result.portable)
