"""Training wide layers

    python benchmarks/wide.py [TASK ...] [--seeds {1,2}]

Each cell is our held-out loss over a tuned peer's, so under 1 is a win. The layers have sides of
up to 1,536 entries. The peers are torch's Adam, `pytorch_optimizer`'s SOAP and Muon. `encoder`
fine-tunes a pretrained model, which it downloads, and has only Adam as a peer. `tall` is the
README's example.

At equal time, ours makes only the share of tuned Adam's steps that fits in Adam's time. The batches
of `many_rows` have four times as many rows as its layers are wide.
"""

import argparse
import warnings

import torch
from harness.training_tables import at_equal_steps, at_equal_time, print_table
from problems.wide_tasks import TASKS, many_rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", type=int, choices=(1, 2), default=2)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(f"# {__doc__}\nSeeds: {arguments.seeds}.")
    tasks = [TASKS[name] for name in arguments.names]
    print_table("Equal steps", at_equal_steps, tasks, arguments.seeds)
    if many_rows in tasks:
        print_table("Equal time", at_equal_time, [many_rows], arguments.seeds)


if __name__ == "__main__":
    main()
