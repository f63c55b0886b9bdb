"""The package as a whole: its installation, its examples and its docs."""

import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

import nashmesh
from nashmesh import examples
from nashmesh.deploy.files import write_wheel
from support import GAMES, ROOT, blocks, cli, errors, expected, need, read_result, write


def without(modules, *arguments, code):
    script = f"import sys; sys.modules.update(dict.fromkeys({modules})); from nashmesh.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == code, done.stderr
    return done.stderr


def test_an_agent_needs_nothing_heavy(tmp_path, broker):
    solo = 'kind = "quadratic"\nname = "solo"\n[player]\nQ = [[1]]\nc = [-2]\n'
    heavy = [
        "scipy",
        "clarabel",
        "iotcore",
        "rich",
        "matplotlib",
        "aiohttp",
        "cryptography",
        "gmqtt",
        "uvloop",
        "nashmesh.checking",
        "nashmesh.report",
    ]
    without(
        heavy,
        "agent",
        write(tmp_path / "solo.toml", solo),
        "--broker",
        broker.url,
        "--state",
        tmp_path,
        code=0,
    )
    assert read_result(tmp_path).players["solo"].x == [pytest.approx(2)]


def test_a_missing_extra_names_the_command_that_installs_it(tmp_path):
    game, out = GAMES["rotation"], ("--out", tmp_path)
    assert 'pip install ".[web]"' in without(["aiohttp"], "watch", "--web", code=2)
    assert 'pip install ".[plot]"' in without(
        ["matplotlib"], "compare", game, *out, "--max-iterations", 9, code=0
    )


def built_wheel(folder):
    subprocess.run(
        [sys.executable, "-m", "build", "-nw", "-o", folder, ROOT], check=True, capture_output=True
    )
    return next(folder.glob("*.whl"))


def git_url(folder):
    need(shutil.which("git"), "git")
    shutil.copytree(ROOT / "agent", folder / "agent")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    for command in (
        "init -q",
        "add -A",
        "-c user.name=test -c user.email=test@localhost commit -qm test",
    ):
        subprocess.run(["git", *command.split()], cwd=folder, check=True)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("source", [built_wheel, git_url, write_wheel])
@pytest.mark.slow
def test_installed_elsewhere_it_solves_the_market(tmp_path, source):
    """The new environment borrows our libraries, but not our nashmesh."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    (packages,) = tmp_path.glob("env/lib/python*/site-packages")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        tmp_path / "env" / "bin" / "python",
        "install",
        "-q",
    ]
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    options = "--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed"
    subprocess.run([*pip, *options, source(tmp_path / "source")], check=True)
    assert (packages / "nashmesh" / "py.typed").exists()
    shutil.copy(GAMES["electricity_market"], tmp_path / "market.toml")
    for arguments in ("run market.toml --exact --out out", "report out"):
        subprocess.run(
            [tmp_path / "env" / "bin" / "nashmesh", *arguments.split()], cwd=tmp_path, check=True
        )
    assert max(errors(read_result(tmp_path / "out"), expected("electricity_market"))) < 1e-4


@pytest.mark.parametrize("name", examples.SUMMARIES)
def test_every_example_solves_and_verifies(tmp_path, name):
    game = nashmesh.load(write(tmp_path / "game.toml", cli("example", name, cwd=tmp_path).stdout))
    solution = nashmesh.solve(game)
    assert solution.converged
    assert nashmesh.verify(game, solution).problems == []


@pytest.mark.parametrize(("companies", "markets"), [(1, 1), (2, 9), (60, 3)])
def test_a_random_market_has_the_size_that_was_asked_for(tmp_path, companies, markets):
    file = nashmesh.load(
        write(tmp_path / "g.toml", examples.random_market(companies, markets, 5))
    ).file
    assert (len(file.companies), len(file.markets)) == (companies, markets)
    assert all(file.sellers.values())


@pytest.mark.slow
def test_the_python_in_the_docs_runs(tmp_path):
    script = "\n".join(blocks("docs/python.md", "python"))
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "converged" in done.stdout


@pytest.mark.slow
def test_the_page_of_experiments_runs(tmp_path):
    write(tmp_path / "market.toml", examples.game_text("market"))
    figure, own, *rest = blocks("docs/experiments.md", "python")
    assert len(figure.splitlines()) == 5
    script = "\n".join([figure, own, *rest])
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.startswith("converged True"), done.stderr
    assert (tmp_path / "figure.png").exists() and (tmp_path / "mine.png").exists()


def test_the_robots_in_the_docs_end_where_they_say():
    names = {}
    exec(*blocks("docs/files.md", "python"), names)
    x = names["solution"].x
    assert [*x["a"], *x["b"]] == pytest.approx([-1.5, 0, 0.5, 0], abs=1e-5)


async def test_the_hand_written_player_files_in_the_docs_solve_their_game(agents, broker, tmp_path):
    files = [
        text
        for text in blocks("docs/files.md", "toml")
        if re.search(r'^name = "(ash|birch)"', text, re.M)
    ]
    runs = [
        await agents.spawn(
            "agent",
            write(tmp_path / f"{k}.toml", text),
            "--broker",
            broker.url,
            "--state",
            tmp_path / str(k),
            log=str(k),
        )
        for k, text in enumerate(files)
    ]
    assert [await run.wait() for run in runs] == [0, 0]
    # With capacity 1 binding: 2a + b + λ = 3 − 1 and a + 2b + λ = 3 − 1.2
    assert read_result(tmp_path / "0").players["ash"].x == [pytest.approx(0.6, rel=1e-2)]


def test_the_guide_leads_to_its_schedule(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    files = [*blocks("docs/guide.md", "csv"), *blocks("docs/guide.md", "toml")]
    for name, text in zip(("cars.csv", "tariff.csv", "street.toml"), files, strict=True):
        write(tmp_path / name, text)
    names = {}
    exec(*blocks("docs/guide.md", "python"), names)
    assert capsys.readouterr().out.endswith("\n12.0\n")
    total = names["solution"].markets["grid"]["total"]
    assert (total[12:18].sum(), total[10:12].sum()) == pytest.approx((72, 82 - 69 + 1))


def test_check_says_of_the_meter_in_the_docs_what_they_show(tmp_path):
    write(tmp_path / "meter.csv", blocks("docs/data.md", "csv")[0])
    shown = cli("check", write(tmp_path / "home.toml", *blocks("docs/data.md", "toml"))).stdout
    (promised,) = blocks("docs/data.md", "text")
    assert " ".join(promised.split()) in " ".join(shown.split())


def test_the_first_game_among_the_files_is_held_by_its_constraint(tmp_path):
    game = nashmesh.load(write(tmp_path / "g.toml", blocks("docs/files.md", "toml")[0]))
    # 0.1 heat − 12 + λ = 0 = 0.2 power − 30 + λ, with heat + power = 100, gives power over its bound.
    assert nashmesh.solve(game).x["plant"] == pytest.approx([20, 80], rel=1e-3)


def test_the_device_in_the_docs_heats_when_it_is_cheap(tmp_path):
    write(tmp_path / "boiler.py", *blocks("docs/markets.md", "python"))
    game = nashmesh.load(write(tmp_path / "game.toml", blocks("docs/markets.md", "toml")[-1]))
    heat = nashmesh.solve(game).devices["ash"]["water"]["heat"]
    assert heat == pytest.approx([3, 0, 0, 0], abs=1e-5)


def test_the_game_in_the_readme_fills_its_cars_within_the_limit(tmp_path):
    solution = nashmesh.solve(
        nashmesh.load(write(tmp_path / "g.toml", *blocks("README.md", "toml")))
    )
    # Ben spreads 22 kWh over his five hours. Ada's least power lets her use seven of the other eight.
    assert sorted(solution.markets["grid"]["total"]) == pytest.approx(
        [0] * 12 + [30 / 7] * 7 + [22 / 5] * 5, abs=1e-6
    )
    assert solution.devices["ada"]["ev"]["charge"].sum() == pytest.approx(30)


def test_the_first_market_in_the_docs_runs_its_appliance_once(tmp_path):
    game = nashmesh.load(write(tmp_path / "g.toml", blocks("docs/markets.md", "toml")[0]))
    power = nashmesh.solve(game).devices["ada"]["appliance"]["power"]
    assert power[power > 1e-6] == pytest.approx([2, 0.5])


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_in_the_docs_lead_somewhere():
    links = [
        (page.parent / file if file else page, anchor)
        for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8"))
    ]
    assert len(links) > 10
    assert [target for target, _ in links if not target.exists()] == []
    assert [link for link in links if link[1] and link[1] not in anchors(link[0])] == []
