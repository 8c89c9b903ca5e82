// Reads Kubernetes objects from JSON files, as kubectl and support bundles write them.
import { readdirSync, readFileSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

export interface KubeObject {
  kind: string;
  metadata: {
    name: string;
    uid?: string;
    namespace?: string;
    labels?: Record<string, string>;
    ownerReferences?: { uid?: string; controller?: boolean }[];
  };
  status?: { conditions?: { type: string; status: string }[] };
}

const SAMPLE = fileURLToPath(new URL("sample.json", import.meta.url));

/** A support bundle's bare arrays say their kind only by the name of the file or its folder. */
const KINDS = new Map(
  ["Pod", "Node", "Namespace", "Service", "Deployment", "ReplicaSet", "StatefulSet", "DaemonSet"]
    .concat("Job", "CronJob", "ConfigMap", "Event")
    .map((kind) => [`${kind.toLowerCase()}s`, kind]),
)
  .set("pvs", "PersistentVolume")
  .set("pvcs", "PersistentVolumeClaim")
  .set("storage-classes", "StorageClass");

/** A file that cannot be read gets a line on stderr and a failing exit code. The rest still load. */
export function readObjects(paths: readonly string[]): KubeObject[] {
  // npm runs a script in the package's folder, and says in INIT_CWD where it was called from.
  const base = process.env.INIT_CWD ?? ".";
  return (paths.length ? paths : [SAMPLE]).flatMap((path) => readPath(resolve(base, path)));
}

export function ownerOf({ metadata }: KubeObject): string | null {
  const owners = metadata.ownerReferences ?? [];
  return (owners.find((owner) => owner.controller) ?? owners[0])?.uid ?? null;
}

export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (it) => `\\x${it.charCodeAt(0).toString(16).padStart(2, "0")}`);
}

function readPath(path: string): KubeObject[] {
  try {
    if (!statSync(path).isDirectory())
      return toObjects(JSON.parse(decode(readFileSync(path))), path);
    return readdirSync(path, { withFileTypes: true })
      .filter((entry) => entry.isDirectory() || /\.json$/i.test(entry.name))
      .flatMap((entry) => readPath(join(path, entry.name)));
  } catch (error) {
    const cause = `${error instanceof SyntaxError ? "not valid JSON: " : ""}${(error as Error).message}`;
    console.error(printable(`Skipped ${path}: ${cause}`));
    process.exitCode = 1;
    return [];
  }
}

/** JSON begins with an ASCII character, so a zero byte gives UTF-16 away where there is no mark. */
function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  let encoding = "utf-8";
  if (first === 0xff || second === 0) encoding = "utf-16le";
  if (first === 0xfe || first === 0) encoding = "utf-16be";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error(`not valid ${encoding.toUpperCase()}. Save it as UTF-8.`);
  }
}

function toObjects(json: unknown, path: string): KubeObject[] {
  const list = (Array.isArray(json) ? { items: json } : json) as {
    kind?: unknown;
    items?: unknown;
  };
  if (typeof list !== "object" || list === null) throw new Error("not an object or a list of them");
  const isList = Array.isArray(list.items) || list.items === null;
  const kind =
    /^(.+)List$/.exec(String(list.kind))?.[1] ??
    KINDS.get(basename(path, ".json")) ??
    KINDS.get(basename(dirname(path))) ??
    "Unknown";
  const items = (isList ? (list.items ?? []) : [list]) as Partial<KubeObject>[];
  return items.map((item, index) => {
    const fault = findFault(item);
    if (fault) throw new Error(`${isList ? `item ${index + 1}` : "the object"} ${fault}`);
    // Go writes null for an empty map or list.
    const present = Object.entries(item.metadata ?? {}).filter(([, value]) => value !== null);
    return {
      ...item,
      kind: item.kind || kind,
      metadata: Object.fromEntries(present),
    } as KubeObject;
  });
}

function findFault(item: Partial<KubeObject> | null): string | undefined {
  const isText = (it: unknown): boolean =>
    typeof it === "string" && it.isWellFormed() && !it.includes("\0");
  if (!item?.metadata || !isText(item.metadata.name)) return "has no metadata.name";
  const { uid, namespace, labels, ownerReferences } = item.metadata;
  if (![item.kind, uid, namespace].every((it) => isText(it ?? ""))) {
    return "has a kind, uid or namespace that is not text";
  }
  const isMap = typeof (labels ?? {}) === "object" && !Array.isArray(labels);
  if (
    !isMap ||
    !Object.entries(labels ?? {})
      .flat()
      .every(isText)
  )
    return "has labels that are not text";
  const owners = ownerReferences ?? [];
  if (!Array.isArray(owners) || !owners.every((owner) => owner && isText(owner.uid ?? ""))) {
    return "has ownerReferences that are not a list of references";
  }
}
