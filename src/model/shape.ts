import { type ErrorClass, isPlain, show } from "../arguments.js";
import { DefinitionError, LimitError } from "../errors.js";
import { nearest } from "../nearest.js";
import { type Column, toColumn } from "./column.js";
import { Field } from "./field.js";
import { limits } from "./limits.js";
import { fold, quote } from "./sql-text.js";
import { fitsKey } from "./tags.js";
import type { Model } from "./types.js";

export interface Index {
  readonly unique: boolean;
  readonly columns: readonly Column[];
}

/** A model, checked, with everything that its tags imply worked out. */
export interface Shape {
  readonly model: Model;
  readonly name: string;
  /** The table in SQL. */
  readonly sql: string;
  readonly columns: readonly Column[];
  readonly byName: ReadonlyMap<string, Column>;
  readonly pk: Column;
  readonly naturalKey: readonly Column[];
  /** The columns from which a text primary key is generated, if any. */
  readonly keyParts: readonly Column[];
  /** The columns that an update may set. */
  readonly mutable: readonly Column[];
  /** The columns of keys other than the primary one, which an upsert may change. */
  readonly movable: readonly Column[];
  /** The `incremented` and `now` columns that move with each change. */
  readonly stamps: readonly Column[];
  readonly labels: Column | undefined;
  /** The labels and arrays whose members are indexed. */
  readonly members: readonly Column[];
  readonly indexes: readonly Index[];
}

export function toShape(model: Model): Shape {
  const { name } = model;
  const columns = toColumns(model);
  const byName = new Map(columns.map((column) => [column.name, column]));

  const [pk, otherPk] = columns.filter((column) => column.tags.flags.has("pk"));
  if (!pk || otherPk) {
    throw new DefinitionError(`${name} needs exactly one field tagged pk, as in id: text("pk").`);
  }
  const [labels, otherLabels] = columns.filter((column) => column.type === "labels");
  if (otherLabels) throw new DefinitionError(`${name} has two labels() fields. Keep one.`);

  const naturalKey = columns.filter((column) => column.tags.flags.has("key"));
  const keyParts =
    pk.tags.keyParts?.map((part) => keyPart(pk, part, byName.get(part))) ??
    (pk.type === "text" ? naturalKey : []);
  const fixed = new Set([pk, ...naturalKey, ...keyParts]);
  const changing = columns.filter(
    (column) => !fixed.has(column) && !column.tags.flags.has("const"),
  );
  const mutable = changing.filter(({ source }) => source === "user");
  const movable = [...fixed].filter((it) => it !== pk && !it.tags.flags.has("const"));
  const stamps = changing.filter(({ source }) => source === "incremented" || source === "now");
  const members = columns.filter(
    (it) => it === labels || (it.codec.document && it.tags.groups.length),
  );
  const indexes = toIndexes(
    columns.filter((it) => !it.codec.document),
    naturalKey,
  );
  const sql = quote(name);
  return {
    model,
    name,
    sql,
    columns,
    byName,
    pk,
    naturalKey,
    keyParts,
    mutable,
    movable,
    stamps,
    labels,
    members,
    indexes,
  };
}

function toColumns({ name, fields, defaultDetail }: Model): Column[] {
  checkName("A model", name);
  if (fold(name).startsWith("sqlite_")) {
    throw new DefinitionError(`SQLite reserves the name ${name}. Choose another.`);
  }
  if (!isPlain(fields)) {
    throw new DefinitionError(`${name} needs an object of fields, not ${show(fields)}.`);
  }
  const entries = Object.entries(fields);
  if (entries.length > limits.fields) {
    throw new LimitError(
      `${name} has ${entries.length} fields, over the limit of ${limits.fields}. ` +
        "Move some into a json field.",
    );
  }
  const columns: Column[] = [];
  const taken = new Set<string>();
  for (const [key, field] of entries) {
    checkName(`A field of ${name}`, key);
    if (!(field instanceof Field)) {
      throw new DefinitionError(`${name}.${key} must be a field like text(), not ${show(field)}.`);
    }
    if (taken.has(fold(key))) {
      throw new DefinitionError(
        `${name}.${key} differs from another field only in case. Rename it.`,
      );
    }
    taken.add(fold(key));
    if (field.spec.tags.flags.has("-")) continue;
    columns.push(toColumn(name, key, columns.length, field, defaultDetail));
  }
  return columns;
}

/** The punctuation that is refused has a meaning in tags, sorts and the names of indexes. */
function checkName(what: string, name: unknown): void {
  if (typeof name === "string" && /^(?![_-])[^\p{Cc}\p{Cs},:()]+$/u.test(name)) return;
  throw new DefinitionError(
    `${what} cannot be named ${show(name)}. A name is a string that does not begin with _ or - ` +
      "and has no comma, colon, parenthesis or control character.",
  );
}

function keyPart(pk: Column, name: string, part: Column | undefined): Column {
  if (part && part !== pk && part.source === "user" && !part.nullable && fitsKey(part.type)) {
    return part;
  }
  throw new DefinitionError(
    `${pk.at} cannot be generated from ${show(name)}. Name other fields of the model, of type ` +
      "text, int, int64, bool or date, that are not nullable or kept by the store.",
  );
}

function toIndexes(columns: readonly Column[], naturalKey: readonly Column[]): Index[] {
  const groups = new Map<string, { unique: boolean; columns: Column[] }>();
  for (const column of columns) {
    for (const { unique, name = `(${column.name})` } of column.tags.groups) {
      const key = `${unique}:${name}`;
      const group = groups.get(key) ?? { unique, columns: [] };
      if (!group.columns.includes(column)) group.columns.push(column);
      groups.set(key, group);
    }
  }
  const indexes: Index[] = naturalKey.length ? [{ unique: true, columns: naturalKey }] : [];
  indexes.push(...groups.values());
  for (const column of columns) {
    const covered = column.tags.flags.has("pk") || indexes.some((it) => it.columns[0] === column);
    if (column.tags.reference && !covered) indexes.push({ unique: false, columns: [column] });
  }
  return [...new Map(indexes.map((index) => [describeIndex("", index), index])).values()];
}

/** The groups of columns in which no two rows have the same values. */
export function uniqueGroups({ pk, indexes }: Shape): (readonly Column[])[] {
  return [[pk], ...indexes.filter((index) => index.unique).map((index) => index.columns)];
}

/** `unique:VM(host,name)` */
export function describeIndex(model: string, { unique, columns }: Index): string {
  return `${unique ? "unique" : "index"}:${model}(${columns.map((column) => column.name).join()})`;
}

export function columnNamed(shape: Shape, name: string, Refusal: ErrorClass): Column {
  const column = shape.byName.get(name);
  if (column) return column;
  const known = [...shape.byName.keys()].join(", ");
  const near = nearest(name, shape.byName.keys());
  throw new Refusal(
    `${shape.name} has no stored field ${show(name)}. Its fields are: ${known}.${near ? ` Did you mean ${near}?` : ""}`,
    { model: shape.name, field: name },
  );
}
