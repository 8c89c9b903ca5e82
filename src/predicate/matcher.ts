import { isUint8Array } from "node:util/types";
import type { Column } from "../model/column.js";
import type { AnyRow } from "../model/projection.js";
import { hex, type Stored } from "../model/sql-text.js";
import type { Bound } from "./bind.js";
import { hasMember, labelInteger } from "./functions.js";
import { likeTest } from "./like.js";
import type { Comparison, LabelTerm } from "./node.js";
import { compare } from "./ranges.js";

export type Matcher = (row: AnyRow) => boolean;

/** The test of a whole row in memory. It agrees with compile.ts on every row. */
export function matcher(term: Bound): Matcher {
  switch (term.op) {
    case "and": {
      const tests = term.terms.map(matcher);
      return (row) => tests.every((test) => test(row));
    }
    case "or": {
      const tests = term.terms.map(matcher);
      return (row) => tests.some((test) => test(row));
    }
    case "not": {
      const test = matcher(term.term);
      return (row) => !test(row);
    }
    case "value":
      return (row) => holds(storedValue(row, term.column), term.is, term.value);
    case "field":
      return (row) => holds(storedValue(row, term.column), term.is, storedValue(row, term.other));
    case "in": {
      const members = new Set(term.values.map(identity));
      return (row) => members.has(identity(storedValue(row, term.column)));
    }
    case "like":
      return textTest(term.column, likeTest(term.text));
    case "startsWith":
      return textTest(term.column, (text) => text.startsWith(term.text));
    case "has": {
      const member: unknown = JSON.parse(term.text);
      return (row) => hasMember(row[term.column.name], member);
    }
    case "label": {
      const { name } = term.term;
      const test = labelTest(term.term);
      return (row) => {
        const labels = row[term.column.name] as Record<string, string>;
        return Object.hasOwn(labels, name) && test(labels[name] as string);
      };
    }
  }
}

export function storedValue(row: AnyRow, { name, type }: Column): Stored {
  const value = row[name];
  return value !== null && (type === "date" || type === "bool") ? Number(value) : (value as Stored);
}

function identity(value: Stored): unknown {
  return isUint8Array(value) ? hex(value) : value;
}

function holds(a: Stored, is: Comparison, b: Stored): boolean {
  if (a === null || b === null) return is === "=" && a === b;
  const order = compare(a, b);
  return order === 0 ? is.endsWith("=") : is.startsWith(order < 0 ? "<" : ">");
}

function textTest({ name }: Column, test: (text: string) => boolean): Matcher {
  return (row) => row[name] !== null && test(row[name] as string);
}

function labelTest(term: LabelTerm): (value: string) => boolean {
  if (term.op === "labelExists") return () => true;
  if (term.op === "labelIn") return (value) => term.values.includes(value);
  return (value) => holds(labelInteger(value), term.op === "labelAbove" ? ">" : "<", term.bound);
}
