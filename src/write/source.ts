// The rows of a bulk write, from wherever the caller has them.
import { setImmediate as nextTurn } from "node:timers/promises";
import { isMapIterator, isSet, isSetIterator } from "node:util/types";
import { show } from "../arguments.js";
import { ValidationError } from "../errors.js";
import type { Shape } from "../model/shape.js";
import { encodeRowAt, encodeRows, type Values } from "../model/values.js";
import { type Scratch, Spool } from "../pool/spool.js";
import { jobOver, jobOverCounted, type Write } from "./ahead.js";
import type { BulkJob, LaterJob } from "./job.js";

/** A source that never waits for I/O would chain through microtasks. */
const SLICE_MS = 4;

export function overRows<T>(
  scratch: Scratch,
  shape: Shape,
  rows: unknown,
  write: Write<T>,
  portable = (): boolean => true,
): BulkJob<T> | LaterJob<T> {
  const traits = { portable, updates: [shape] };
  // The caller may reuse a collection as soon as the call returns.
  if (isCollection(rows)) {
    const members = [...rows];
    const source = (): Generator<Values> => encodeRows(shape, members);
    return { ...jobOverCounted(source, members.length, write), ...traits };
  }
  if (typeof rows === "object" && rows !== null && Symbol.iterator in rows) {
    return { ...jobOver(encodeRows(shape, rows as Iterable<unknown>), write), ...traits };
  }
  if (typeof rows !== "object" || rows === null || !(Symbol.asyncIterator in rows)) {
    throw new ValidationError(`The rows must be an array or another iterable, not ${show(rows)}.`);
  }
  return async () => {
    const spool = await drain(new Spool(scratch), shape, rows as AsyncIterable<unknown>);
    const drained = spool.drain((row) => row);
    return { ...jobOver(drained, write), ...traits };
  };
}

/** Rows that are all in memory, or an iterator over such. */
function isCollection(rows: unknown): rows is Iterable<unknown> {
  const tag = (rows as { [Symbol.toStringTag]?: unknown } | null | undefined)?.[Symbol.toStringTag];
  return (
    [Array.isArray, isSet, isSetIterator, isMapIterator].some((is) => is(rows)) ||
    tag === "Array Iterator"
  );
}

async function drain(
  spool: Spool<Values>,
  shape: Shape,
  rows: AsyncIterable<unknown>,
): Promise<Spool<Values>> {
  let index = 0;
  let deadline = performance.now() + SLICE_MS;
  try {
    for await (const row of rows) {
      spool.push(encodeRowAt(shape, row, index++));
      if (performance.now() < deadline) continue;
      await nextTurn();
      deadline = performance.now() + SLICE_MS;
    }
    return spool;
  } catch (error) {
    spool.discard();
    throw error;
  }
}
