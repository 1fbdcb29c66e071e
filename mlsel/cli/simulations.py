"""Simulated data, and the bootstrap."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mlsel.errors import InputError, counted
from mlsel.runs.paths import for_shell

from .clusters import parse_shard
from .console import Jobs, RunFolder, progress
from .studies import close_with_summary


def simulate(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A run folder; or a study file, with --truth.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder.")] = Path("simulated"),
    truth: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A stated model, like the truth.toml that this writes."),
    ] = None,
    model: Annotated[
        int, typer.Option(metavar="RANK", help="The run's model to take as the truth.")
    ] = 1,
    carcasses: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="How many in all. Repeatable with --power."),
    ] = None,
    fates: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Animal-years followed. Repeatable with --power."),
    ] = None,
    standing_ages: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Live animals aged. Repeatable with --power."),
    ] = None,
    births: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Females examined. Repeatable with --power."),
    ] = None,
    recaptures: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Marked, to be seen again. Repeatable with --power."),
    ] = None,
    recoveries: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Marked, to be found dead. Repeatable with --power."),
    ] = None,
    counts: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Censuses counted, evenly spaced. Repeatable with --power."),
    ] = None,
    count_cv: Annotated[
        list[float] | None,
        typer.Option(metavar="CV", help="The precision of every count. Repeatable with --power."),
    ] = None,
    power: Annotated[
        int | None,
        typer.Option(
            metavar="R",
            min=1,
            help="Run the selection on R data sets, and say how often it detects each change.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same data.")] = 1,
    jobs: Jobs = None,
) -> None:
    """Make new data from a fitted or a stated model, or find how large a sample is enough."""
    from mlsel.api import simulations
    from mlsel.report.csv_files import write_csv
    from mlsel.runs.workers import Workers
    from mlsel.simulation.power import power as find_power

    asked: dict[str, list[Any] | None] = {
        "carcasses": carcasses,
        "fates": fates,
        "standing_ages": standing_ages,
        "births": births,
        "recaptures": recaptures,
        "recoveries": recoveries,
        "counts": counts,
        "count_cv": count_cv,
    }
    designs = [{name: size} for name, own in asked.items() for size in dict.fromkeys(own or ())]
    sizes = {name: size for design in designs for name, size in design.items()}
    if len(designs) > len(sizes) and not power:
        raise InputError("Several numbers for one table are for --power. Add it, or give one.")
    simulations.check_unused(out)
    world = simulations.simulator_of(source, truth, model)
    if not power:
        study = simulations.write_study(simulations.simulated_keys(world, seed, sizes), out)
        simulations.write_truth(world, out, seed)
        print(
            f"Simulated data and their true model are in {out}. Next:\n  mlsel run "
            f"{for_shell(study)}"
        )
        return
    if set(sizes) != {"carcasses"}:  # the study as it is, for comparison
        designs = [{}, *(own for own in designs if not own.items() <= world.sizes.items())]
    tables = find_power(world, designs, power, seed, Workers(jobs, progress=progress))
    simulations.write_truth(world, out, seed)
    for name, table in tables.items():
        write_csv(out / f"{name}.csv", table)
    classes = [name for name in world.true_changes()[0] if name != "area"]
    by_design = tables["power"].groupby(
        [*classes, *{**world.sizes, **sizes}], sort=False, dropna=False
    )
    means = by_design[["change", "detected", "width", "replicates"]].mean()
    if classes:
        means = means.sort_index(level=classes, sort_remaining=False, kind="stable")
    print(
        "The true change in survival from the first year to the last, the share of data sets in",
        "which its 95% interval excludes 0, and that interval's width. All are means over areas.\n",
        means.reset_index().to_string(na_rep="as now", index=False, float_format="{:.3g}".format),
        f"\nEach area is in {out / 'power.csv'}; how often each term is chosen, in choices.csv.",
        sep="\n",
    )


def bootstrap(
    folder: RunFolder,
    replicates: Annotated[
        int | None, typer.Option(metavar="R", help="Default: 100, or as last asked for.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", help="Default: 1, or as last asked for.")
    ] = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Do one of N parts, and make no report.")
    ] = None,
    jobs: Jobs = None,
    dask: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use the Dask cluster with this scheduler."),
    ] = None,
) -> None:
    """Repeat the whole selection on simulated data, and report. Run it again to resume."""
    from mlsel.api.runs import fill_bootstrap
    from mlsel.runs.workers import Workers

    index, count = parse_shard(shard or "1/1")
    result, made = fill_bootstrap(
        folder, replicates, seed, Workers(jobs, dask, progress), index, count
    )
    if shard:
        print(f"Shard {index}/{count} of the bootstrap: {counted(made, 'replicate')} made.")
    else:
        result.report()
        close_with_summary(result, folder)
