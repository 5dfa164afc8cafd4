"""What a program can lean on, read from the installed library: names, arguments, flags, keys and seeded runs.

``python -m tests.released.interface FILE`` records it, once, for a release. A recorded file never changes.
"""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer.main

from evaluation.cli import app
from tests.released import outputs

PACKAGES = [
    "perish_env",
    "perish_env.instances",
    "policies",
    "policies.learned",
    "evaluation",
    "evaluation.history",
    "evaluation.report",
]
ENVIRONMENTS = {
    "default": {},
    "mixed": {"lead_time": 2, "lifo_demand": "poisson(2)", "fixed_order_cost": 3, "max_position": 25},
    "cycle": {"demand": "gamma(2, 1); gamma(5, 2)", "step": 0.5, "issuing": "lifo", "purchase_cost": 1},
    "helped": {"continuous": True, "expected_reward": True, "lifetime": 2},
    "rules": {"case_pack": 2, "min_order": 4, "order_days": "mon,wed,fri", "lead_time": 1},
    "lives": {"arrival_life": [0.2, 0.3, 0.5], "demand": "poisson(4)", "max_order": 12},
    "regimes": {"demand": "poisson(2); poisson(8) | 0.7 0.3; 0.4 0.6", "lead_time": 1, "max_order": 12},
    "lasting": {"lifetime": None, "lead_time": 2, "demand": "poisson(4)", "max_order": 12},
}


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The parameters of each public method that the library defines, and None for each attribute."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.partition(".")[0] in PACKAGES:
            for name in vars(base):
                if not name.startswith("_") or name == "__init__":
                    value = getattr(kind, name)
                    found[name] = parameters(value) if inspect.isroutine(value) else None
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return found | {field.name: None for field in fields if not field.name.startswith("_")}


def describe(value):
    if inspect.isclass(value):
        return members(value)
    return {"__call__": parameters(value)} if inspect.isfunction(value) else {}


def public_names():
    """Each name, as module:name, from its package and from the module that defines it."""
    errors = importlib.import_module("perish_env.errors")
    names = [
        f"{errors.__name__}:{name}"
        for name, value in vars(errors).items()
        if getattr(value, "__module__", None) == errors.__name__
    ]
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            home = getattr(getattr(package, name), "__module__", package.__name__)
            names += [f"{package.__name__}:{name}", f"{home}:{name}"]
    spec = gym.spec("Perishable-v0")
    return sorted({*names, spec.entry_point, spec.vector_entry_point, "evaluation.cli:main"})


def find(reference):
    module, name = reference.split(":")
    return getattr(importlib.import_module(module), name)


def flags():
    """For each command, the type and default of each flag, and of each argument by its place."""
    commands = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [own for own in command.params if own.param_type_name == "argument"]
        commands[name] = {
            flag: [own.multiple, own.required, str(own.default)]
            for own in command.params
            for flag in ([f"argument {arguments.index(own)}"] if own in arguments else own.opts)
        }
    return commands


def trajectory(keywords, copies=None):
    """Twelve steps of one environment, or of a vector of ``copies``, as rows of numbers."""
    name = "perish_env:Perishable-v0"
    env = gym.make_vec(name, copies, max_episode_steps=8, **keywords) if copies else gym.make(name, **keywords)
    rows = [np.ravel(env.reset(seed=7)[0]).tolist()]
    for time in range(12):
        choices = np.arange(time * 5, time * 5 + (copies or 1)) % 13
        actions = (choices[:, None] / 6 - 1).astype(np.float32) if keywords.get("continuous") else choices
        *outcome, info = env.step(actions if copies else actions[0])
        facts = [info[key] for key in ("order", "order_cut", "demand", "sales", "waste", "cost") if key in info]
        rows.append(np.concatenate([np.ravel(part) for part in (*outcome, *facts)]).astype(float).round(6).tolist())
    return {"spaces": repr((env.observation_space, env.action_space)), "rows": rows}


if __name__ == "__main__":
    record = {
        "names": {reference: describe(find(reference)) for reference in public_names()},
        "flags": flags(),
        "single": {name: trajectory(keywords) for name, keywords in ENVIRONMENTS.items()},
        "vector": {name: trajectory(keywords, 2) for name, keywords in ENVIRONMENTS.items()},
        "json": {name: outputs.command_keys(name, "json") for name in outputs.COMMANDS},
        "csv": {name: outputs.command_keys(name, "csv") for name in outputs.COMMANDS},
        "results": outputs.result_keys(),
        "costs": {name: outputs.seeded_costs(name) for name in outputs.SEEDED},
    }
    sections = [
        f'"{title}": {{\n' + ",\n".join(f" {json.dumps(key)}: {json.dumps(own)}" for key, own in part.items()) + "\n}"
        for title, part in record.items()
    ]
    with Path(sys.argv[1]).open("x") as file:
        file.write("{" + ",\n".join(sections) + "}\n")
