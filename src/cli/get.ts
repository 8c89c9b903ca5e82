import { And, Eq, MaxDetail, type Model, Selector, type Store } from "../index.js";
import { type Column, type Detail, decodeValue, type Shape, shapeOf } from "../store/inspect.js";
import { type FieldTerm, toPredicate } from "./field-selector.js";
import { fieldsNamed, modelNamed, withStore } from "./lookup.js";
import {
  type Format,
  pick,
  print,
  type Row,
  toCsv,
  toIndentedJson,
  toJson,
  toText,
} from "./output.js";
import { parseValue } from "./parse-value.js";
import { fittedTable, plainTable } from "./table.js";
import { terminalWidth } from "./width.js";
import { toYaml } from "./yaml.js";

interface Options {
  readonly selector?: string;
  readonly fieldSelector?: readonly FieldTerm[];
  readonly fields?: readonly string[];
  readonly sort?: string[];
  readonly limit?: number;
  readonly detail?: Detail;
  readonly output: Format;
}

export function get(
  file: string,
  name: string,
  key: string | undefined,
  options: Options,
): Promise<void> {
  return withStore(file, async (db) => {
    const model = modelNamed(db, name);
    const shape = shapeOf(model);
    const { selector = "", fieldSelector = [], fields, sort, limit, output } = options;
    const keyed = key === undefined ? And() : Eq(shape.pk.name, primaryKey(db, model, shape, key));
    const predicate = And(keyed, Selector(selector), toPredicate(fieldSelector, [shape]));
    const level = options.detail ?? (key === undefined ? 0 : MaxDetail);
    const named = fields && fieldsNamed(shape, fields);
    const chosen = output === "name" ? [shape.pk] : named;
    const detail = chosen ? (Math.max(...chosen.map((it) => it.detail)) as Detail) : level;
    const rows = db.find(model, { predicate, sort, detail, page: { limit } });
    const columns = chosen ?? shape.columns.filter((column) => column.detail <= detail);
    await print(FORMATS[output](chosen ? narrowed(rows, chosen) : rows, columns, shape));
  });
}

function* narrowed(rows: Iterable<Row>, columns: readonly Column[]): Generator<Row> {
  for (const row of rows) yield pick(row, columns);
}

function primaryKey(db: Store, model: Model, shape: Shape, key: string): string | number | bigint {
  const { pk, naturalKey, keyParts } = shape;
  for (const columns of [[pk], naturalKey, keyParts]) {
    const texts = columns.length === 1 ? [key] : key.split("/");
    const omitted = columns.length - texts.length;
    const parts = columns.map((column, at) => [column.name, partOf(column, texts[at - omitted])]);
    const fits = omitted >= 0 && parts.every(([, value]) => value !== undefined);
    const row = fits && db.get(model, Object.fromEntries(parts));
    if (row) return row[pk.name] as string | number | bigint;
  }
  throw new Error(`There is no ${shape.name} with the key ${key}.`);
}

/** The first parts of a key, such as a namespace, may be left to their defaults. */
function partOf(column: Column, text: string | undefined): unknown {
  if (text !== undefined) return parseValue(column, text);
  return column.initial === undefined ? undefined : decodeValue(column, column.initial);
}

const FORMATS: Record<
  Format,
  (rows: Iterable<Row>, columns: readonly Column[], shape: Shape) => Iterable<string>
> = {
  table(rows, columns, shape) {
    const room = terminalWidth();
    return room ? fittedTable(rows, columns, shape, room) : plainTable(rows, columns);
  },
  *json(rows) {
    const write = terminalWidth() ? toIndentedJson : toJson;
    let held: string | undefined;
    for (const row of rows) {
      yield held === undefined ? "[" : `${held},`;
      held = `  ${write(row).replaceAll("\n", "\n  ")}`;
    }
    yield held === undefined ? "[]" : `${held}\n]`;
  },
  *jsonl(rows) {
    for (const row of rows) yield toJson(row);
  },
  *csv(rows, columns) {
    yield toCsv(columns.map(({ name }) => name));
    for (const row of rows) yield toCsv(columns.map(({ name }) => row[name]));
  },
  *yaml(rows) {
    let isEmpty = true;
    for (const row of rows) {
      isEmpty = false;
      yield toYaml([row]);
    }
    if (isEmpty) yield "[]";
  },
  *name(rows, _, { pk }) {
    for (const row of rows) yield toText(row[pk.name]);
  },
};
