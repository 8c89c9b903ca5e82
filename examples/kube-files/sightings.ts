// What a file's documents say: objects, lists of them, and watch events.
import { basename, dirname, extname } from "node:path";
import type { Document } from "./documents.js";
import { type KubeObject, keyOf, toObject } from "./object.js";

export interface Sighting {
  readonly object: KubeObject;
  readonly deleted: boolean;
}

type Members = Record<string, unknown>;

/** A support bundle's bare arrays say their kind only by the name of the file or its folder. */
const KINDS = new Map(
  ["Pod", "Node", "Namespace", "Service", "Deployment", "ReplicaSet", "StatefulSet", "DaemonSet"]
    .concat("Job", "CronJob", "ConfigMap", "Event")
    .map((kind) => [`${kind.toLowerCase()}s`, kind]),
)
  .set("pvs", "PersistentVolume")
  .set("pvcs", "PersistentVolumeClaim")
  .set("storage-classes", "StorageClass");

const EVENTS = ["ADDED", "MODIFIED", "DELETED", "BOOKMARK", "ERROR"];

/** The result is `undefined` for a document of another sort, such as a chart's values.yaml. */
export function toSightings({ value, line }: Document, path: string): Sighting[] | undefined {
  const document = (Array.isArray(value) ? { items: value } : value) as Members;
  const at = `line ${line}:`;
  if (isEvent(document)) return fromEvent(document, path, at);
  const { kind, metadata, items } = document;
  if (Array.isArray(items) || items === null) {
    if (!kind && items?.length && items.every(isForeign)) return undefined;
    const ofItems = /^(.+)List$/.exec(String(kind))?.[1] ?? kindByPath(path);
    return (items ?? []).flatMap((item, index) => {
      const place = `${at} item ${index + 1}`;
      if (isEvent(item)) return fromEvent(item, path, place);
      return { object: toObject(item, ofItems, place), deleted: false };
    });
  }
  if (!metadata) return undefined;
  return [{ object: toObject(document, kindByPath(path), `${at} the object`), deleted: false }];
}

/** Such as a step of a kustomize patch. */
function isForeign(item: Members | null): boolean {
  if (typeof item !== "object" || !item) return true;
  return Object.keys(item).length > 0 && !item.kind && !item.metadata && !isEvent(item);
}

function isEvent(it: Members | null): boolean {
  return !!it && EVENTS.includes(it.type as string) && "object" in it;
}

function fromEvent({ type, object }: Members, path: string, at: string): Sighting[] {
  // An ERROR ends a watch, and the events before it hold.
  if (type === "BOOKMARK" || type === "ERROR") return [];
  const found = toObject(object, kindByPath(path), `${at} the event's object`);
  return [{ object: found, deleted: type === "DELETED" }];
}

function kindByPath(path: string): string {
  return (
    KINDS.get(basename(path, extname(path))) ?? KINDS.get(basename(dirname(path))) ?? "Unknown"
  );
}

/** Each object as it was last: by `resourceVersion` where both have one, so files may be in any order. */
export function latest(sightings: readonly Sighting[]): KubeObject[] {
  const version = (it?: Sighting): number =>
    Number(it?.object.metadata.resourceVersion || Number.NaN);
  const byKey = new Map<string, Sighting>();
  for (const sighting of sightings) {
    const key = keyOf(sighting.object);
    if (!(version(byKey.get(key)) > version(sighting))) byKey.set(key, sighting);
  }
  return [...byKey.values()].filter((it) => !it.deleted).map((it) => it.object);
}
