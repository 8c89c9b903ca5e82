import { And, type Condition, Eq, In, Not } from "../index.js";
import type { Column, Scalar, Shape } from "../store/inspect.js";
import { fieldNamed } from "./lookup.js";
import { parseValue } from "./parse-value.js";

export interface FieldTerm {
  readonly field: string;
  readonly negated: boolean;
  readonly text: string;
}

/** With a zone, so that a selector means the same on every machine. */
const ISO_DATE =
  /^((?:\d{4}|[-+]\d{6})-\d\d-(\d\d))(?:T\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d))?$/;

const EXPECTED: Partial<Record<Column["type"], string>> = {
  bool: "true or false",
  int: "a whole number within ±2^53",
  int64: "a whole number that fits 64 bits",
  real: "a number",
  date: "a date such as 2026-01-31 or 2026-01-31T12:00:00Z",
  bytes: "base64",
};

function refuse(problem: string): never {
  throw new Error(`--field-selector: ${problem}`);
}

/** As kubectl reads them: terms between commas, with `\,`, `\=` and `\\` in a value. */
export function parseFieldSelector(selector: string): FieldTerm[] {
  return (selector.match(/(?:\\.?|[^\\,])+/gs) ?? []).map((term) => {
    const [, field, operator, value = ""] = /^\s*([^!=<>]*?)\s*(!=|==|=)(.*)$/s.exec(term) ?? [];
    if (!field) refuse(`"${term}" is not FIELD=VALUE, FIELD==VALUE or FIELD!=VALUE.`);
    const text = value.replace(/\\(.?)|=/gs, (found, escaped = "") => {
      if (/[\\,=]/.test(escaped)) return escaped;
      return refuse(`"${term}" has a stray "${found}". In a value, write \\= \\, and \\\\.`);
    });
    return { field, negated: operator === "!=", text };
  });
}

/** One predicate for all the models, so a field must have the same type in each. */
export function toPredicate(terms: readonly FieldTerm[], shapes: readonly Shape[]): Condition {
  const conditions = terms.map(({ field, negated, text }) => {
    const columns = shapes.map((shape) => fieldNamed(shape, field));
    const column = columns.find((it) => !it.nullable) ?? (columns[0] as Column);
    const other = columns.find((it) => it.type !== column.type || it.name !== column.name);
    if (other) refuse(`${column.at} and ${other.at} differ in type or case. Name one model.`);
    const condition = equals(column, text);
    return negated ? Not(condition) : condition;
  });
  return And(...conditions);
}

function equals(column: Column, text: string): Condition {
  const { name, at, type, nullable } = column;
  if (type === "labels") refuse(`${at} holds labels. Select by them with -l.`);
  if (type === "json") refuse(`${at} holds JSON. Only a scalar field can be compared.`);
  const value = type === "date" && !isDate(text) ? undefined : parseValue(column, text);
  if (nullable && text === "")
    return In(name, value === undefined ? [null] : [null, value as Scalar]);
  if (value === undefined) refuse(`${at} takes ${EXPECTED[type] ?? "text"}, not "${text}".`);
  return Eq(name, value as Scalar);
}

/** `Date` would take 30 February for a day in March. */
function isDate(text: string): boolean {
  const [, date = "", day] = ISO_DATE.exec(text) ?? [];
  return new Date(date).getUTCDate() === Number(day);
}
