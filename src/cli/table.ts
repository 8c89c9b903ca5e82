import type { Column, Shape } from "../store/inspect.js";
import { type Claim, GAP, layOut } from "./layout.js";
import { aligned, type Row, toText } from "./output.js";
import { cut, pad, width, wrap, wrapWords } from "./width.js";

const ROWS_AT_A_TIME = 1000;
/** Enough to tell identifiers apart: eight characters and the ellipsis. */
const NARROWEST = 9;

const heading = ({ name }: Column): string => toText(name).toUpperCase();

const pairs = (labels: unknown): string[] =>
  Object.entries(labels as Row).map((pair) => toText(pair.join("=")));

function cell(row: Row, { name, type }: Column): string {
  if (type === "labels") return pairs(row[name]).join();
  return row[name] === null ? "-" : toText(row[name]);
}

/** For a file or a pipe: every value is whole. */
export function plainTable(rows: Iterable<Row>, columns: readonly Column[]): Iterable<string> {
  function* cells(): Generator<string[]> {
    yield columns.map(heading);
    for (const row of rows) yield columns.map((column) => cell(row, column));
  }
  return aligned(cells());
}

/** For a terminal. Where later rows need other widths, the headings are printed again. */
export function* fittedTable(
  rows: Iterable<Row>,
  columns: readonly Column[],
  shape: Shape,
  room: number,
): Generator<string> {
  const headings = columns.map(heading);
  const wanted = headings.map(width);
  const leftOut = new Set<string>();
  let widths: number[] = [];
  let isCut = false;

  const line = (cells: readonly string[]): string =>
    widths
      .flatMap((given, at) => (given ? pad(cut(cells[at] ?? "", given), given) : []))
      .join(" ".repeat(GAP))
      .trimEnd();

  function* flush(held: string[][]): Generator<string> {
    const claims = columns.map((column, at) => claim(column, shape, wanted[at] ?? 0, room));
    const before = widths;
    widths = layOut(claims, room);
    columns.forEach(({ name }, at) => {
      if (!widths[at]) leftOut.add(toText(name));
      else isCut ||= widths[at] < (wanted[at] ?? 0);
    });
    if (before.join() !== widths.join()) yield* [...(before.length ? [""] : []), line(headings)];
    yield* held.splice(0).map(line);
  }

  const held: string[][] = [];
  let [count, first]: [number, Row?] = [0];
  for (const row of rows) {
    if (!count++) first = row;
    const cells = columns.map((column) => cut(cell(row, column), room + 2));
    cells.forEach((text, at) => {
      wanted[at] = Math.max(wanted[at] ?? 0, width(text));
    });
    if (held.push(cells) === ROWS_AT_A_TIME) yield* flush(held);
  }
  if (first && count === 1) return yield* record(first, columns, room);
  yield* flush(held);
  if (leftOut.size) yield* note(`No room for ${[...leftOut].join(", ")}.`, room);
  else if (isCut) yield* note("Cut to fit.", room);
}

/** What people know a row by comes first, and documents last. A number is never cut. */
function claim(column: Column, { naturalKey, pk }: Shape, wanted: number, room: number): Claim {
  const isName = column.name === "name" || naturalKey.includes(column);
  const rank = isName ? 0 : column === pk ? 1 : column.codec.document ? 3 : 2;
  if (!["text", "bytes", "json", "labels"].includes(column.type))
    return { wanted, least: wanted, rank };
  const least = Math.max(NARROWEST, isName ? Math.floor(0.4 * room) : 0);
  return { wanted, least: Math.min(wanted, least), rank };
}

/** A field a line. Only JSON is cut: text goes on below, and labels take a line each. */
function* record(row: Row, columns: readonly Column[], room: number): Generator<string> {
  const names = columns.map(({ name }) => cut(toText(name), Math.floor(room / 2)));
  const indent = Math.max(...names.map(width)) + GAP;
  const rest = room - indent;
  let isCut = false;
  for (const [at, column] of columns.entries()) {
    const whole = cell(row, column);
    const shown = column.type === "json" ? cut(whole, rest) : whole;
    isCut ||= shown !== whole;
    const parts = column.type === "labels" && whole ? pairs(row[column.name]) : [shown];
    yield* parts
      .flatMap((part) => wrap(part, rest))
      .map((part, index) => (pad(index ? "" : (names[at] ?? ""), indent) + part).trimEnd());
  }
  if (isCut) yield* note("Cut to fit.", room);
}

function note(what: string, room: number): string[] {
  const advice = "Choose with --fields, or see all with -o yaml.";
  const both = `${what} ${advice}`;
  const parts = width(both) <= room ? [both] : [what, advice];
  return ["", ...parts.flatMap((it) => wrapWords(it, room))];
}
