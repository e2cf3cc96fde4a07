"""Which code of an R Markdown or Quarto file runs, and on which lines."""

import random

import pytest

from pysae_validation.script._notebook import parse_notebook

QUARTO = """---
execute:
  eval: false
params:
  year: 2024
---
```{r}
#| label: first
#| eval: !expr params$year > 2000
a <- 1
```
Text with `r a + 1` and `{r} a`, but not ``r b``.

> ```{r second, fig.cap = "no, eval=FALSE", error = isTRUE(c(x, y))}
> b <- 2
> <<first>>
> ```
{{< include _part.qmd >}}
````{verbatim}
```{r}
shown <- "only"
```
````
```{python}
c = 3
```
```{r ref.label = "first"}
```
```r
plain <- "text"
```"""


def parsed(text):
    return parse_notebook(text.split("\n"), "a.qmd")


def test_code_keeps_its_lines_and_its_options():
    notebook = parsed(QUARTO)
    code = [
        (piece.line + i, line)
        for piece in notebook.pieces
        for i, line in enumerate(piece.code)
        if not line.startswith("#|")
    ]
    assert code == [(10, "a <- 1"), (12, "a + 1"), (12, "a"), (15, "b <- 2"), (10, "a <- 1"), (10, "a <- 1")]
    options = [piece.options for piece in notebook.pieces]
    assert options[0] == {"eval": "params$year > 2000"}
    assert options[3] == {"error": "isTRUE(c(x, y))"}
    assert {"child": '"_part.qmd"'} in options
    assert (notebook.options, notebook.parameters[3]) == ({"eval": "FALSE"}, "params:")
    assert [p.obstacle for p in notebook.pieces if p.obstacle] == [
        "The python chunk on line 24 of a.qmd was not run."
    ]


@pytest.mark.parametrize("body", ["<<absent>>", "<<own>>"])
def test_code_that_cannot_be_reused_is_an_obstacle(body):
    assert any(
        "could not be found" in piece.obstacle for piece in parsed(f"```{{r own}}\n{body}\n```").pieces
    )


def test_any_text_is_parsed_and_its_code_is_on_the_lines_given():
    chance = random.Random(1)
    bits = [*"`{}\"',=:#|<>![] \n\\", "```", "```{r", "#| ", "eval", "<<first>>", "---", "\n```\n", "é"]
    for _ in range(1500):
        text = QUARTO
        for _ in range(chance.randrange(1, 8)):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(bits) + text[at + chance.randrange(3) :]
        lines = text.split("\n")
        for piece in parse_notebook(lines, "a.qmd").pieces:
            assert all(code in lines[piece.line - 1 + i] for i, code in enumerate(piece.code))


@pytest.mark.parametrize(("option", "read"), [("#| eval: off", {"eval": "FALSE"}), ("#|eval: false", {})])
def test_options_are_read_as_knitr_reads_them(option, read):
    assert parse_notebook(["```{r}", option, "1", "```"], "a.Rmd").pieces[0].options == read


def test_inline_code_may_run_over_lines_but_not_past_its_paragraph():
    lines = ["A `r mean(", "x)` and `r y`, `r z", "", "w`"]
    found = [(piece.line, piece.code) for piece in parse_notebook(lines, "a.Rmd").pieces]
    assert found == [(1, ["mean(", "x)"]), (2, ["y"])]
