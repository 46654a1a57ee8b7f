"""A small batch, for tests that need it in a process of its own.

python batch_job.py OUTPUT [CHECKPOINT [ADDRESS PROCESS_ID]]
"""

import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_lincon as lc

Y = np.sin(np.arange(21.0)).reshape(7, 3)


def model(y, noise=1.0):
    numpyro.sample("y", dist.Normal(lc.ridge("a/beta", lc.sum_to_zero(3)), noise), obs=y)


def run(seed=0, model=model, y=Y, **options):
    defaults = {"num_warmup": 10, "num_samples": 10, "adapt": False, "chunk_size": 2}
    options = {**defaults, "progress_bar": False, **options}
    return lc.batch_mcmc(jax.random.key(seed), model, {"y": y}, **options)


if __name__ == "__main__":
    output, folder, address, process = [*sys.argv[1:], None, None, None][:4]
    if address:
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(process),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        run(checkpoint=folder)  # The last run resumes this one, from process 0's folder alone.
        # A failure that only process 1 meets must end the call in both.
        try:
            run(y=Y if process == "0" else "text")
        except Exception as error:
            print(error, flush=True)
    if output == "wait":
        # Stand still after the second chunk, so that the kill lands in the middle of the run.
        from numpyro_lincon._fit.batch import checkpoint

        save = checkpoint.Checkpoint.save

        def save_and_wait(self, start, stop, arrays):
            save(self, start, stop, arrays)
            if stop == 4:
                print("waiting", flush=True)
                sys.stdin.read()

        checkpoint.Checkpoint.save = save_and_wait
    np.savez(output, beta=run(checkpoint=folder).samples["a/beta"], devices=jax.device_count())
