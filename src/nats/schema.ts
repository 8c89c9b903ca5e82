// Rows travel as lists of cells. The leader's schema, sent with each snapshot, names those cells.
import { isObject } from "../arguments.js";
import { SchemaError, ValidationError } from "../errors.js";
import { fromCell } from "../model/codecs.js";
import { type Column, encodeValue } from "../model/column.js";
import { inNameOrder } from "../model/projection.js";
import type { Stored } from "../model/sql-text.js";
import type { Values } from "../model/values.js";
import type { Table } from "../schema/table.js";
import { copied } from "../write/copy.js";
import { malformed } from "./message.js";

interface Described {
  readonly name: string;
  /** The primary key, then the natural key's fields. */
  readonly key: readonly string[];
  readonly fields: readonly (readonly [name: string, type: string, nullable: boolean])[];
}

/** The cell of a field that an update leaves as it is. No value is an object, since a document is text. */
export const UNCHANGED = {};

export function travelling(table: Table): Column[] {
  return inNameOrder(copied(table));
}

function keyOf({ shape }: Table): Column[] {
  return [shape.pk, ...inNameOrder(shape.naturalKey)];
}

/** `tables` are in the order of their names, so equal models give equal text. */
export function describeSchema(tables: readonly Table[]): string {
  const models = tables.map(
    (table): Described => ({
      name: table.shape.name,
      key: keyOf(table).map(({ name }) => name),
      fields: travelling(table).map(({ name, type, nullable }) => [name, type, nullable]),
    }),
  );
  return JSON.stringify(models);
}

/** One of the leader's models, as this store takes it. */
export class Binding {
  /** For each cell, its field here, if there is one. */
  readonly #columns: readonly (Column | undefined)[];
  /** This store's own fields, which the leader lacks. */
  readonly #extra: readonly Column[];

  constructor(
    readonly table: Table,
    { key, fields }: Described,
  ) {
    const { shape } = table;
    const own = copied(table);
    const named = (name: string): Column | undefined =>
      shape.byName.get(name) ?? own.find(({ was }) => was.includes(name));
    const refuse = (problem: string): never => {
      throw new SchemaError(
        `This store cannot follow its leader: ${problem}. Give it the leader's models, with at most ` +
          "added or removed fields and models. To make this change on all replicas, name a new stream.",
      );
    };
    this.#columns = fields.map(([name, type, nullable]) => {
      const column = named(name);
      if (!column || (own.includes(column) && column.type === type && column.nullable === nullable))
        return column;
      return refuse(`${column.at} is of another type there`);
    });
    const theirs = key.map(named);
    if (
      theirs[0] !== shape.pk ||
      theirs.length !== keyOf(table).length ||
      !keyOf(table).every((it) => theirs.includes(it))
    ) {
      refuse(`${shape.name} has another key there`);
    }
    if (!this.#columns.includes(shape.pk)) throw malformed(`${shape.name} lacks its key`);
    this.#extra = own.filter((it) => it.source === "user" && !this.#columns.includes(it));
    const required = this.#extra.find((it) => it.default === undefined && !it.nullable);
    if (required) refuse(`${required.at} is not there, and has no default`);
  }

  key(cell: unknown): Stored {
    return toStored(this.table.shape.pk, cell);
  }

  /** With `whole`, every field has a value. Otherwise those that an update leaves have none. */
  values(cells: readonly unknown[], whole: boolean): Values {
    const { columns, pk, name } = this.table.shape;
    if (cells.length !== this.#columns.length)
      throw malformed(`a row of ${name} has too few or too many fields`);
    const values: Values = new Array(columns.length);
    this.#columns.forEach((column, at) => {
      const left = !whole && column !== pk && isObject(cells[at]);
      if (column && !left) values[column.index] = toStored(column, cells[at]);
    });
    for (const column of whole ? this.#extra : []) values[column.index] = column.default ?? null;
    return values;
  }
}

/** The table's own checks see to it that a document is JSON. */
function toStored(column: Column, cell: unknown): Stored {
  try {
    if (cell === null) return encodeValue(column, null);
    if (column.codec.document) {
      if (typeof cell === "string") return cell;
    } else if (
      typeof cell ===
      (column.codec.sqlType === "INTEGER" && column.type !== "int64" ? "number" : "string")
    ) {
      return encodeValue(column, fromCell(column.codec, cell));
    }
    throw new ValidationError(`${column.at} must be ${column.codec.expected}.`);
  } catch (cause) {
    throw malformed(`it has a wrong value for ${column.at}`, cause);
  }
}

/** For each of the leader's models, its binding, or nothing where this store lacks the model. */
export function bindSchema(tables: readonly Table[], schema: string): (Binding | undefined)[] {
  const models: unknown = JSON.parse(schema);
  const isDescribed = (it: unknown): it is Described =>
    isObject(it) &&
    Array.isArray(it.key) &&
    Array.isArray(it.fields) &&
    it.fields.every(Array.isArray);
  if (!Array.isArray(models) || !models.every(isDescribed))
    throw malformed("its schema is not one");
  return models.map((described) => {
    const table = tables.find(({ shape }) => shape.name === described.name);
    return table && new Binding(table, described);
  });
}
