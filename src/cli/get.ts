import { And, Eq, MaxDetail, type Model, Selector, type Store } from "../index.js";
import type { Detail } from "../store/inspect.js";
import { type Column, type Shape, shapeOf } from "../store/inspect.js";
import { modelNamed, withStore } from "./lookup.js";
import { aligned, type Format, print, toCsv, toJson, toText } from "./output.js";

interface Options {
  readonly selector?: string;
  readonly sort?: string[];
  readonly limit?: number;
  readonly detail?: Detail;
  readonly output: Format;
}

type Row = Record<string, unknown>;

export function get(
  file: string,
  name: string,
  key: string | undefined,
  options: Options,
): Promise<void> {
  return withStore(file, async (db) => {
    const model = modelNamed(db, name);
    const shape = shapeOf(model);
    const { selector = "", sort, limit, detail = key === undefined ? 0 : MaxDetail } = options;
    const keyed = key === undefined ? And() : Eq(shape.pk.name, primaryKey(db, model, shape, key));
    const predicate = And(keyed, Selector(selector));
    const rows = db.find(model, { predicate, sort, detail, page: { limit } });
    const columns = shape.columns.filter((column) => column.detail <= detail);
    await print(FORMATS[options.output](rows, columns));
  });
}

function primaryKey(db: Store, model: Model, shape: Shape, key: string): string | number | bigint {
  const { pk, naturalKey, keyParts } = shape;
  for (const columns of [[pk], naturalKey, keyParts]) {
    const texts = columns.length === 1 ? [key] : key.split("/");
    const parts = columns.map((column, at) => [column.name, parse(column, texts[at] ?? "")]);
    const fits = texts.length === columns.length && parts.every(([, value]) => value !== undefined);
    const row = fits && db.get(model, Object.fromEntries(parts));
    if (row) return row[pk.name] as string | number | bigint;
  }
  throw new Error(`There is no ${shape.name} with the key ${key}.`);
}

function parse({ type, codec, at }: Column, text: string): unknown {
  let value: unknown = text;
  if (type === "bool") value = { true: true, false: false }[text];
  if (type === "date") value = new Date(text);
  if (type.startsWith("int") && /^-?\d+$/.test(text))
    value = (type === "int" ? Number : BigInt)(text);
  return codec.encode(value, at) === undefined ? undefined : value;
}

function* cells(rows: Iterable<Row>, columns: readonly Column[]): Generator<string[]> {
  yield columns.map(({ name }) => toText(name).toUpperCase());
  for (const row of rows) {
    yield columns.map(({ name, type }) => {
      if (type !== "labels") return row[name] === null ? "-" : toText(row[name]);
      const pairs = Object.entries(row[name] as Row).map((pair) => pair.join("="));
      return toText(pairs.join());
    });
  }
}

const FORMATS: Record<
  Format,
  (rows: Iterable<Row>, columns: readonly Column[]) => Iterable<string>
> = {
  table: (rows, columns) => aligned(cells(rows, columns)),
  *json(rows) {
    let held: string | undefined;
    for (const row of rows) {
      yield held === undefined ? "[" : `${held},`;
      held = `  ${toJson(row)}`;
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
};
