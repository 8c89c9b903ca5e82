import { isDate, isUint8Array } from "node:util/types";
import { isError, isObject, isPlain, refusingAs, show } from "../../arguments.js";
import { QueryError, SchemaError } from "../../errors.js";
import { type Codec, codecs, encode } from "../../model/codecs.js";
import { isModel } from "../../model/model.js";
import { quote, type Stored } from "../../model/sql-text.js";
import type { Params } from "../../pool/session.js";
import { driverCode } from "../../pool/translate.js";

export interface RawStatement {
  readonly sql: string;
  readonly params: Params;
}

class Template implements RawStatement {
  constructor(
    readonly sql: string,
    readonly params: readonly unknown[],
  ) {
    Object.freeze(this);
  }
}

/** A list longer than this is bound as one JSON value, since SQLite takes 32,766 parameters at most. */
const LONG_LIST = 1000;

/**
 * Raw SQL with its values bound. An array becomes a list of values, a model its quoted table, and
 * another `sql` template is spliced in.
 * @example db.query(sql`select name from ${VM} where host in (${hosts})`)
 */
export function sql(
  strings: TemplateStringsArray,
  ...values: unknown[]
): { readonly sql: string; readonly params: readonly unknown[] } {
  if (!Array.isArray(strings)) {
    throw new QueryError("sql is a template tag. Write sql`…`, with no parentheses.");
  }
  let text: string = strings[0];
  const params: (readonly unknown[])[] = [];
  values.forEach((value, index) => {
    const part = toPart(value, text, strings[index + 1]);
    text += part.sql + strings[index + 1];
    params.push(part.params);
  });
  return new Template(text, params.flat());
}

function toPart(value: unknown, before: string, after: string): RawStatement {
  if (value instanceof Template) return value;
  if (isModel(value)) return { sql: quote(value.name), params: [] };
  if (!Array.isArray(value)) return { sql: "?", params: [value] };

  const [inList, parenthesis] = /\bin\s*(\()?\s*$/i.exec(before) ?? [];
  let list = { sql: Array.from(value, () => "?").join(", "), params: [...value] };
  if (inList && (!parenthesis || /^\s*\)/.test(after)) && value.length > LONG_LIST) {
    const stored = list.params.map(toStored);
    if (stored.every((item) => typeof item === "string" || typeof item === "bigint")) {
      const items = stored.map((item) => (typeof item === "string" ? JSON.stringify(item) : item));
      // The plus makes the values take on the affinity of what they are compared with, as in a list.
      list = { sql: "SELECT +value FROM json_each(?)", params: [`[${items.join()}]`] };
    }
  }
  return inList && !parenthesis ? { ...list, sql: `(${list.sql})` } : list;
}

export function toStatement(statement: unknown, given: unknown): RawStatement {
  if (typeof statement === "string") return { sql: statement, params: toParams(given ?? []) };
  const own = isObject(statement) ? (statement.params ?? statement.parameters) : undefined;
  if (!isObject(statement) || typeof statement.sql !== "string" || !Array.isArray(own)) {
    throw new QueryError(
      `${show(statement)} is not a statement. Pass a string, a sql template, ` +
        "Kysely's .compile() or Drizzle's .toSQL().",
    );
  }
  if (given !== undefined) {
    throw new QueryError("This statement has its own values. Leave out the parameters.");
  }
  return { sql: statement.sql, params: toParams(own) };
}

function toParams(given: unknown): Params {
  if (Array.isArray(given)) return Array.from(given, toStored);
  if (!isPlain(given)) {
    throw new QueryError(`Parameters must be an array or an object, not ${show(given)}.`);
  }
  return [
    Object.fromEntries(Object.entries(given).map(([name, it]) => [name, toStored(it, name)])),
  ];
}

function toStored(value: unknown, place: number | string): Stored {
  if (value === null) return null;
  const at = `Parameter ${typeof place === "number" ? place + 1 : `:${place}`}`;
  const codec = codecFor(value);
  if (!codec) {
    throw new QueryError(
      `${at} is ${show(value)}. Bind a string, number, bigint, boolean, Date, Uint8Array or null; ` +
        "JSON goes as text.",
    );
  }
  const stored = refusingAs(QueryError, () => encode(codec, value, at));
  // The driver binds every number as a real, which would make 5 the text '5.0'.
  return Number.isSafeInteger(stored) ? BigInt(stored as number) : stored;
}

function codecFor(value: unknown): Codec | undefined {
  if (typeof value === "string") return codecs.text;
  if (typeof value === "number") return codecs.real;
  if (typeof value === "bigint") return codecs.int64;
  if (typeof value === "boolean") return codecs.bool;
  if (isDate(value)) return codecs.date;
  return isUint8Array(value) ? codecs.bytes : undefined;
}

/** In a user's SQL an unknown table is a mistake in the statement, not a sign of a migration. */
export function running<T>({ sql }: RawStatement, work: () => T): T {
  try {
    return work();
  } catch (error) {
    const fromDriver =
      error instanceof QueryError || (error instanceof SchemaError && driverCode(error));
    const { cause } = error as Error;
    if (!fromDriver || !isError(cause)) throw error;
    throw new QueryError(`${cause.message}. Check the statement ${show(sql)}.`, { cause });
  }
}
