import { isObject, isRecord, show } from "../arguments.js";
import { ValidationError } from "../errors.js";
import type { Column } from "../model/column.js";
import { limits } from "../model/limits.js";
import type { Shape } from "../model/shape.js";
import { encodeRow, type Values } from "../model/values.js";
import type { Item } from "./split.js";
import type { KubeObject, Source } from "./types.js";

/** Makes the rows of one source. It throws for an object that cannot be stored. */
export class Encoder {
  readonly #object: Column;

  constructor(
    private readonly shape: Shape,
    private readonly source: Source,
    /** The fields that `row` has ever given. One that it leaves out later must not keep its old value. */
    private readonly given: Set<Column>,
  ) {
    this.#object = shape.byName.get("object") as Column;
  }

  /** As much of a listed object as `encode` needs. The table's own check sees to it that the rest is JSON. */
  parse(item: Item): KubeObject {
    return JSON.parse(this.#keepsText(item) ? item.outline() : item.text);
  }

  /** `item` is the text that the object was parsed from, which spares writing it again. */
  encode(parsed: KubeObject, item?: Item): Values {
    const { shape, source } = this;
    const { uid, name, namespace, resourceVersion, labels, ownerReferences } =
      parsed.metadata ?? {};
    if (!uid) throw new ValidationError("It has no metadata.uid.");
    if (source.namespace && namespace !== source.namespace) {
      throw new ValidationError(`It is not in the namespace ${source.namespace}.`);
    }
    const text = item && this.#keepsText(item) ? this.#typed(parsed, item.text) : undefined;
    const { kind, apiVersion } = source;
    const object = text ? undefined : Object.assign({ kind, apiVersion }, parsed);
    const values = encodeRow(shape, {
      owner: ownerReferences?.find((it) => it.controller)?.uid ?? null,
      deleting: Boolean(parsed.metadata.deletionTimestamp),
      labels: labels ?? {},
      object,
      ...(object && this.#further(object)),
      uid,
      namespace: namespace ?? "",
      name,
      resourceVersion,
    });
    if (text) values[this.#object.index] = text;
    for (const column of this.given) {
      if (values[column.index] === undefined) values[column.index] = column.initial ?? null;
    }
    return values;
  }

  /** Whether the server's own text is stored: nothing could refuse or change it. */
  #keepsText({ text, depth }: Item): boolean {
    return (
      !this.source.row &&
      !this.#object.rules.length &&
      depth < limits.jsonDepth &&
      text.length * 3 < limits.valueBytes &&
      !(text.includes("\\u") && /(?<!\\)(?:\\\\)*\\ud[89a-f]/i.test(text))
    );
  }

  /** Listed items lack their `kind` and `apiVersion`. */
  #typed(parsed: KubeObject, text: string): string {
    const lacking = (["kind", "apiVersion"] as const)
      .filter((name) => parsed[name] === undefined)
      .map((name) => `"${name}":${JSON.stringify(this.source[name])},`);
    return lacking.length ? `{${lacking.join("")}${text.slice(1)}` : text;
  }

  #further(object: KubeObject): Record<string, unknown> | undefined {
    const fields: unknown = this.source.row?.(object);
    if (fields === undefined) return undefined;
    if (!isRecord(fields)) {
      throw new ValidationError(
        `row must return an object of fields at once, not ${show(fields)}.`,
      );
    }
    for (const column of this.shape.mutable) {
      if (Object.hasOwn(fields, column.name)) this.given.add(column);
    }
    return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined));
  }
}

/** `shop/web`, for messages. */
export function nameOf(object: unknown): string {
  const metadata = isObject(object) && isObject(object.metadata) ? object.metadata : {};
  return [metadata.namespace, metadata.name ?? "an object without a name"]
    .filter(Boolean)
    .join("/");
}
