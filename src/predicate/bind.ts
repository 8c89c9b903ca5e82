import { isObject, refusingAs } from "../arguments.js";
import { about, PredicateError } from "../errors.js";
import { codecs, encode } from "../model/codecs.js";
import type { Column } from "../model/column.js";
import { columnNamed, type Shape } from "../model/shape.js";
import type { Stored } from "../model/sql-text.js";
import { type Comparison, type LabelTerm, type Node, toNode } from "./node.js";

/** A predicate checked against one model, with its values in stored form. */
export type Bound =
  | {
      readonly op: "value";
      readonly is: Comparison;
      readonly column: Column;
      readonly value: Stored;
    }
  | {
      readonly op: "field";
      readonly is: Comparison;
      readonly column: Column;
      readonly other: Column;
    }
  | { readonly op: "in"; readonly column: Column; readonly values: readonly Stored[] }
  | { readonly op: "like" | "startsWith"; readonly column: Column; readonly text: string }
  | { readonly op: "has"; readonly column: Column; readonly text: string }
  | { readonly op: "and" | "or"; readonly terms: readonly Bound[] }
  | { readonly op: "not"; readonly term: Bound }
  | { readonly op: "label"; readonly column: Column; readonly term: LabelTerm };

export function bind(shape: Shape, predicate: unknown): Bound {
  return refusingAs(PredicateError, () => bindNode(shape, toNode(predicate)));
}

export function bindOptional(shape: Shape, predicate: unknown): Bound | undefined {
  return predicate === undefined ? undefined : bind(shape, predicate);
}

/** The fields that a predicate names. */
export function columnsOf(term: Bound): Column[] {
  if ("terms" in term) return term.terms.flatMap(columnsOf);
  if (term.op === "not") return columnsOf(term.term);
  return term.op === "field" ? [term.column, term.other] : [term.column];
}

function bindNode(shape: Shape, node: Node): Bound {
  if ("terms" in node) return { op: node.op, terms: node.terms.map((it) => bindNode(shape, it)) };
  if ("term" in node) return { op: "not", term: bindNode(shape, node.term) };
  if ("name" in node) {
    if (shape.labels) return { op: "label", column: shape.labels, term: node };
    throw new PredicateError(`${shape.name} has no labels to match. Give it a labels() field.`, {
      model: shape.name,
    });
  }

  const column = columnNamed(shape, node.field, PredicateError);
  if ("values" in node) {
    return { op: "in", column, values: node.values.map((value) => operand(column, "=", value)) };
  }
  if ("text" in node) {
    const type = node.op === "has" ? "json" : "text";
    if (column.type === type) return { op: node.op, column, text: node.text };
    throw new PredicateError(
      `${column.at} is ${column.type}. Like and StartsWith need a text field, and Has a json field.`,
      column.subject,
    );
  }
  if (isObject(node.value) && node.value.op === "field") {
    const other = columnNamed(shape, node.value.name as string, PredicateError);
    if (!column.codec.document && family(column) === family(other)) {
      return { op: "field", is: node.op, column, other };
    }
    throw new PredicateError(
      `${column.at} (${column.type}) cannot be compared with ${other.at} (${other.type}). ` +
        "Compare scalar fields of one type.",
      column.subject,
    );
  }
  return { op: "value", is: node.op, column, value: operand(column, node.op, node.value) };
}

function family({ type }: Column): string {
  return type === "int" || type === "int64" ? "real" : type;
}

function operand(column: Column, is: Comparison, value: unknown): Stored {
  if (value === null && is === "=") return null;
  if (column.codec.document) {
    throw new PredicateError(
      `${column.at} is ${column.type}, which compares with null alone. ` +
        "Use Has, Match, or a virtual field computed from it.",
      column.subject,
    );
  }
  // A threshold on an integer field may be a fraction.
  const codec = column.type === "int" && is !== "=" ? codecs.real : column.codec;
  try {
    return encode(codec, value, `The value for ${column.at}`);
  } catch (error) {
    throw about(error, column.subject);
  }
}
