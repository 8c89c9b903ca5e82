// For rows that are handed out unasked, as by a write. Most are never read, and parsing a document
// can cost more than the write did.
import { inspect } from "node:util";
import type { Column } from "./column.js";
import type { AnyRow, Builder } from "./projection.js";
import type { Stored } from "./sql-text.js";

/** A shorter text is parsed in less time than an accessor takes to make. */
const LEAST_CHARACTERS = 1024;

/** Makes rows whose large documents are parsed when they are first read. */
export function lazyBuilder(
  columns: readonly Column[],
  build: Builder,
): (stored: readonly Stored[]) => AnyRow {
  const documents = columns.filter(({ codec }) => codec.document);
  return (stored) => {
    const large = documents.filter(
      ({ index }) => ((stored[index] as string | null)?.length ?? 0) >= LEAST_CHARACTERS,
    );
    if (!large.length) return build(stored, 0);
    const rest = [...stored];
    for (const { index } of large) rest[index] = null;
    const row = build(rest, 0);
    for (const { name, index } of large) defer(row, name, stored[index] as string);
    return Object.defineProperty(row, inspect.custom, { value: copy, configurable: true });
  };
}

function defer(row: AnyRow, name: string, text: string): void {
  let known: [unknown] | undefined;
  Object.defineProperty(row, name, {
    get() {
      known ??= [JSON.parse(text)];
      return known[0];
    },
    set(value: unknown) {
      // A sealed row keeps its accessor. A frozen one refuses this, as it would any assignment.
      if (Object.isSealed(this) && !Object.isFrozen(this)) known = [value];
      else
        Object.defineProperty(this, name, {
          value,
          writable: true,
          enumerable: true,
          configurable: true,
        });
    },
  });
}

/** A log then shows the documents, and not their accessors. */
function copy(this: AnyRow): AnyRow {
  return { ...this };
}
