"""The C library, under valgrind."""

from pathlib import Path

import pytest

from kit import BUILD_DIR, LIBRARY_ENV, ROOT, TIMEOUT, check_snippet, first_snippet, run, snippets

STRICT = ["-Wall", "-Wextra", "-Werror", f"-I{ROOT}/client/c/include"]
VALGRIND = [
    "valgrind",
    "--error-exitcode=1",
    "--leak-check=full",
    "--errors-for-leak-kinds=definite",
]


@pytest.fixture
def build(tmp_path):
    def build(source, compiler="cc"):
        program = tmp_path / "program"
        run(
            compiler,
            "-g",
            *STRICT,
            source,
            f"-L{BUILD_DIR}",
            "-lepgcache",
            "-pthread",
            "-o",
            program,
        )
        return program

    return build


def test_the_example_draws_its_page_with_fewer_queries(daemon, build):
    program = build(ROOT / "client/c/examples/guide.c")
    lines = run(*VALGRIND, program, daemon.tcp, "timeout=60", env=LIBRARY_ENV).splitlines()
    assert [line.split()[-1] for line in lines[4::5]] == ["4", "0", "3"]
    assert lines[:4] == lines[5:9] == lines[10:14]
    assert lines[3] == "20:00 News on tf1"


def test_every_call_and_every_mistake(rows_daemon, build, tmp_path):
    program = build(Path(__file__).with_name("calls.c"))
    assert run(*VALGRIND, program, rows_daemon.unix, env=LIBRARY_ENV, cwd=tmp_path) == "done\n"


def test_the_previous_value_and_long_loads(daemon, build):
    program = build(Path(__file__).with_name("previous.c"))
    assert run(*VALGRIND, program, daemon.unix, env=LIBRARY_ENV, timeout=TIMEOUT) == "done\n"


@pytest.mark.parametrize(("compiler", "name"), [("cc", "first.c"), ("c++", "first.cc")])
def test_the_first_example_in_the_docs_runs(daemon, build, tmp_path, compiler, name):
    code = first_snippet("c.md", "c").replace("127.0.0.1:7411", daemon.tcp)
    (tmp_path / name).write_text(code.replace("{0}", "{}") if compiler == "c++" else code)
    check_snippet(code, run(build(tmp_path / name, compiler), env=LIBRARY_ENV))


def test_the_example_of_rows_in_the_docs_runs(rows_daemon, build, tmp_path):
    code = snippets("c.md", "c")[1].replace("127.0.0.1:7411", rows_daemon.tcp)
    (tmp_path / "rows.c").write_text(code)
    check_snippet(code, run(build(tmp_path / "rows.c"), env=LIBRARY_ENV))
