"""`vecsketch demo`: the whole stage on embedded services, with its answers beside the exact ones."""

from pathlib import Path

import click

from ..files import FileOptions, file_options
from ..local import exit_on_termination
from ..options import optional_module


@click.command()
@click.argument("file", required=False)
@file_options
@click.option("--metric", type=click.Choice(["cosine", "l2"]), default="cosine", show_default=True)
@click.option(
    "--picture",
    type=click.Path(dir_okay=False, path_type=Path),
    default="vecsketch-demo.png",
    show_default=True,
    help="Where to save the picture.",
)
@click.option("--stay", is_flag=True, help="Keep streaming afterwards, to show the dashboard, until Ctrl-C.")
def demo(file: str | None, reading: FileOptions, metric: str, picture: Path, stay: bool) -> None:
    """Stream the Indian Pines pixels, or the vectors of FILE, through a real worker, and kill it."""
    optional_module("matplotlib", "local")
    if not picture.parent.is_dir():
        raise click.BadParameter(f"the folder {picture.parent} does not exist", param_hint="--picture")
    from .data import from_file, indian_pines
    from .tour import run_tour

    exit_on_termination()
    run_tour(indian_pines() if file is None else from_file(file, reading, metric), metric, picture, stay)
