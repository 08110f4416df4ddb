"""Finishes one model on two ranks and on one, and saves the weights in the given folder."""

import os
import sys

import torch
import torch._dynamo  # DDP imports it, so once here saves once in each rank

from torch_coldq import budgets, finish


def run(rank, ranks):
    torch.manual_seed(0)
    model, data = torch.nn.Linear(2, 1).double(), torch.randn(8, 200, 2).double()
    model.load_state_dict({"weight": torch.eye(2)[:1], "bias": torch.zeros(1)})
    if ranks > 1:
        store = f"file://{sys.argv[1]}/store"
        torch.distributed.init_process_group("gloo", store, rank=rank, world_size=ranks)
        model = torch.nn.parallel.DistributedDataParallel(model)

    def judge(x):
        logits = model(x)
        return (logits - x.sum(1, keepdim=True)).square().mean(), budgets.positive_rate(
            logits, bound=0.3
        )

    found = finish(model, data[:3][rank::ranks], data[3:][rank::ranks], judge, progress=False)
    judge(data[rank])[0].backward()  # it can go on training
    weights = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    torch.save((weights, found["constraint"].value), f"{sys.argv[1]}/{rank} of {ranks}")
    if ranks > 1:
        torch.distributed.barrier()
        os._exit(0)  # gloo can hang while DDP is torn down


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    method = "fork" if sys.platform == "linux" else "spawn"
    torch.multiprocessing.start_processes(run, (2,), 2, start_method=method)
    run(0, 1)
