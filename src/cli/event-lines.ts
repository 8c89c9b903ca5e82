// A watch's events, as the format "table" prints them.
import { type Difference, differences } from "./differences.js";
import { type Row, toJson, toText } from "./output.js";
import { cut, width, wrap } from "./width.js";

/** An event as it is printed: the whole row, or for an update the fields that changed. */
export interface Line {
  readonly id: number;
  readonly action: string;
  readonly kind?: string;
  readonly key?: unknown;
  readonly labels?: readonly string[];
  readonly model?: Readonly<Row>;
  readonly changes?: Readonly<Record<string, { from: unknown; to: unknown }>>;
}

const INDENT = "  ";
const ARROW = " -> ";
/** A value that gets less room than this says nothing. */
const NARROWEST = 24;
/** How much of two texts' common start is kept before their first difference. */
const CONTEXT = 8;

const start = ({ id, action }: Line): string =>
  `${String(id || "snapshot").padEnd(16)}  ${action.padEnd(7)}`;

const members = (row: Readonly<Row> = {}): string[] =>
  Object.entries(row).map(([name, value]) => `${toText(name)}: ${toJson(value)}`);

const shown = (value: unknown): string => (value === undefined ? "(none)" : toJson(value));

const whole = ({ path, from, to }: Difference): string =>
  `${path}: ${shown(from)}${ARROW}${shown(to)}`;

/** For a file or a pipe: one line, with every value whole. */
export function plainLine(line: Line): string {
  const { kind, key, model, changes } = line;
  if (kind === undefined) return start(line).trimEnd();
  const fields = changes
    ? Object.entries(changes).map(([name, it]) => whole({ path: toText(name), ...it }))
    : members(model);
  return `${start(line)}  ${toText(kind)} ${toText(key)}  ${fields.join(", ")}`;
}

/** For a terminal. `naming` has the fields that the row is known by. */
export function fittedLines(line: Line, naming: Readonly<Row>, room: number): string[] {
  const { kind, model = {}, changes } = line;
  if (kind === undefined) return wrap(start(line).trimEnd(), room);
  const parts = Object.values(naming).map(toText);
  // An object without a namespace.
  if (parts[0] === "") parts.shift();
  const head = `${start(line)}  ${toText(kind)} ${parts.join("/")}`;
  if (!changes) {
    const others = Object.entries(model).filter(([name]) => !Object.hasOwn(naming, name));
    const fields = members(Object.fromEntries(others)).join(", ");
    const rest = room - width(head) - 2;
    if (rest < NARROWEST && width(cut(fields, NARROWEST + 1)) > Math.max(rest, 0))
      return [...wrap(head, room), INDENT + cut(fields, room - INDENT.length)];
    return wrap(`${head}  ${cut(fields, rest)}`.trimEnd(), room);
  }
  const found = Object.entries(changes).flatMap(([name, { from, to }]) => [
    ...differences(toText(name), from, to),
  ]);
  const single = `${head}  ${found.map(whole).join(", ")}`.trimEnd();
  if (cut(single, room) === single) return [single];
  const below = found.flatMap((it) => fitted(it, room - INDENT.length));
  return [...wrap(head, room), ...below.map((it) => INDENT + it)];
}

/** The path is never cut. The values go below it where they need the room. */
function fitted(difference: Difference, room: number): string[] {
  const line = whole(difference);
  if (cut(line, room) === line) return [line];
  const { path, from, to } = difference;
  const beside = room - width(path) - 2;
  const isScalar = [from, to].every((it) => typeof it !== "object");
  if (!isScalar && beside >= 2 * NARROWEST) return [`${path}: ${values(difference, beside)}`];
  return [...wrap(`${path}:`, room), INDENT + values(difference, room - INDENT.length)];
}

function values({ from, to }: Difference, room: number): string {
  const both = room - ARROW.length;
  const half = Math.floor(both / 2);
  let [a, b] = [shown(from), shown(to)];
  if (cut(a + b, both) !== a + b) [a, b] = fromDifference(a, b, half);
  const left = cut(a, Math.max(half, both - width(cut(b, both))));
  return left + ARROW + cut(b, both - width(left));
}

/** Drops the common start of two texts, where it would push their difference out of sight. */
function fromDifference(a: string, b: string, room: number): [string, string] {
  let same = 0;
  while (same < a.length && a[same] === b[same]) same++;
  const common = a.slice(0, same);
  if (cut(common, room - CONTEXT) === common) return [a, b];
  let skip = Math.max(0, same - CONTEXT);
  if ((a.codePointAt(skip - 1) ?? 0) > 0xffff) skip--;
  return skip ? [`…${a.slice(skip)}`, `…${b.slice(skip)}`] : [a, b];
}
