"""The manual's examples run as written, and it names every option."""

import re
import shutil
from pathlib import Path

import click
import pytest
from numpy.testing import assert_allclose
from program import ROOT, Outcome

from gridspline_cli.commands.main import gridspline

README = ROOT / "README.md"
RECIPES = ROOT / "docs/recipes.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(page):
    text = "".join(blocks(page, "sh"))
    return re.findall(
        r"(?:^|&& \.venv/bin/)gridspline (.*sample_data.*|coeffs.*|.*slopes.*)", text, re.M
    )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def checkout(cli):
    shutil.copytree(ROOT / "sample_data", "sample_data")
    return cli


@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page) and page != RECIPES], ids=lambda p: p.name
)
def test_shell_examples(checkout, page):
    for command in commands(page):
        output = re.search(r"-o (\S+)", command)
        result = checkout(command)
        assert Path(output[1]).exists() if output else result.out


@pytest.mark.parametrize(
    "recipe", RECIPES.read_text("utf-8").split("\n## ")[1:], ids=lambda text: text.split("\n")[0]
)
def test_a_recipe_runs_alone_without_a_warning_and_prints_what_it_shows(checkout, capsys, recipe):
    *steps, (last, shown) = re.findall(r"^```(\w+)\n(.*?)^```", recipe, re.S | re.M)
    for language, code in steps:
        if language == "python":
            exec(code, {})
            printed = capsys.readouterr().out
            continue
        for line in code.splitlines():
            printed, messages = checkout(line.removeprefix("gridspline "))
            assert "warning" not in messages.lower()
    assert (last, printed) == ("text", shown)


def test_the_first_output_is_real(checkout):
    shown, real = Outcome(blocks(README, "csv")[0], ""), checkout(commands(README)[0])
    assert real.texts("station") == shown.texts("station")
    assert_allclose(real.numbers("sst"), shown.numbers("sst"), rtol=2e-7)


def test_the_python_example(checkout):
    names = {}
    exec(blocks(README, "python")[0], names)
    assert (names["stations"].t2m.shape, names["fine"].t2m.shape) == ((4, 2), (4, 73, 144))


def test_every_option_is_in_the_manual():
    documented = set(
        re.findall(r"`(--?[a-z][a-z-]*)", (ROOT / "docs/commands.md").read_text("utf-8"))
    )
    context, offered = click.Context(gridspline), {"--help"}
    for name in gridspline.list_commands(context):
        parameters = gridspline.get_command(context, name).params
        offered |= {word for p in parameters for word in p.opts if word.startswith("-")}
    assert documented == offered


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_exist(page):
    text = page.read_text("utf-8")
    assert text.startswith("# ")
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / (name or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)
    for name in re.findall(r"`(?:python )?((?:\w+/)+\w+\.py)\b", text):
        assert (ROOT / name).exists() or (ROOT / "gridspline_cli" / name).exists()
