import { bool, date, int, json, labels, text } from "../model/field.js";
import { model } from "../model/model.js";
import type { FieldDefinition, Model } from "../model/types.js";
import type { KubeObject, Wire } from "./types.js";

/**
 * The fields of a mirrored kind, to spread into a model. `T` is the type of its objects.
 * @example const Pod = model("Pod", { ...resource<V1Pod>() });
 */
export function resource<T = KubeObject>(): {
  uid: FieldDefinition<string, "pk">;
  /** `""` for a kind that has none. */
  namespace: FieldDefinition<string, "key" | "default">;
  name: FieldDefinition<string, "key">;
  resourceVersion: FieldDefinition<string, "d0">;
  /** The uid of the owner that controls it. */
  owner: FieldDefinition<string | null, "index" | "d0" | "default">;
  /** Whether it has a `deletionTimestamp`. */
  deleting: FieldDefinition<boolean, "d0" | "default">;
  labels: FieldDefinition<Record<string, string>, "labels" | "d0">;
  object: FieldDefinition<Wire<T>, "json" | "d1" | "">;
} {
  return {
    uid: text("pk"),
    namespace: text("key").default(""),
    name: text("key"),
    resourceVersion: text("d0"),
    owner: text("index, d0").nullable(),
    deleting: bool("d0").default(false),
    labels: labels("d0"),
    object: json<Wire<T>>("d1"),
  };
}

/** How far each source has come. Pass it to `open`; the mirror alone writes it. */
export const Progress: Model<
  "Progress",
  {
    /** The model's name, then a colon and the namespace where the source has one. */
    source: FieldDefinition<string, "pk">;
    resourceVersion: FieldDefinition<string, "">;
    /** How many rows the source has. */
    rows: FieldDefinition<number, "">;
    /** When it was last listed, and what that changed. */
    listed: FieldDefinition<Date, "">;
    changes: FieldDefinition<{ created: number; updated: number; deleted: number }, "json">;
    /** The fields that the source's `row` has given. */
    given: FieldDefinition<string[], "json">;
    /** A hash of the server, the source and the model's shape. */
    origin: FieldDefinition<string, "">;
    /** The position of the model's last migration, in the file that was listed into. */
    epoch: FieldDefinition<number, "">;
  },
  0
> = model("Progress", {
  source: text("pk"),
  resourceVersion: text(),
  rows: int(),
  listed: date(),
  changes: json<{ created: number; updated: number; deleted: number }>(),
  given: json<string[]>(),
  origin: text(),
  epoch: int(),
});
