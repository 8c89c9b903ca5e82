export interface KubeObject {
  apiVersion?: string;
  kind: string;
  metadata: {
    name: string;
    uid?: string;
    namespace?: string;
    resourceVersion?: string;
    labels?: Record<string, string>;
    ownerReferences?: { uid?: string; controller?: boolean }[];
  };
  status?: { conditions?: { type: string; status: string }[] };
}

/** A manifest has no uid until it is applied. */
export function keyOf({ apiVersion = "", kind, metadata }: KubeObject): string {
  const group = String(apiVersion).replace(/[^/]*$/, "");
  return metadata.uid || `${group}${kind}/${metadata.namespace ?? ""}/${metadata.name}`;
}

export function ownerOf({ metadata }: KubeObject): string | null {
  const owners = metadata.ownerReferences ?? [];
  return (owners.find((owner) => owner.controller) ?? owners[0])?.uid ?? null;
}

let generated = 0;

/** `kind` is for an item that does not say its own, and `at` names the item in an error. */
export function toObject(item: unknown, kind: string, at: string): KubeObject {
  const given = (item ?? {}) as Partial<KubeObject>;
  // Go writes null for an empty map or list.
  const present = Object.entries(given.metadata ?? {}).filter(([, value]) => value !== null);
  const metadata = Object.fromEntries(present) as KubeObject["metadata"] & { generateName: string };
  // As a Helm hook may have. Each is an object of its own, as it would be on a server.
  if (isText(metadata.generateName)) metadata.name ??= metadata.generateName + ++generated;
  const object = { ...given, kind: given.kind || kind, metadata };
  const fault = findFault(object);
  if (fault) throw new Error(`${at} ${fault}`);
  return object;
}

function isText(it: unknown): boolean {
  return typeof it === "string" && it.isWellFormed() && !it.includes("\0");
}

function findFault({ kind, metadata }: KubeObject): string | undefined {
  const { name, uid, namespace, labels = {}, ownerReferences: owners = [] } = metadata;
  if (name === undefined) return "has no metadata.name";
  if (![kind, name, uid, namespace].every((it) => isText(it ?? ""))) {
    return "has a kind, name, uid or namespace that is not text";
  }
  if (typeof labels !== "object" || Array.isArray(labels)) return "has labels that are not a map";
  const label = Object.entries(labels).find((pair) => !pair.every(isText));
  if (label)
    return `has the label ${label[0]}: ${JSON.stringify(label[1])}, which is not text. Quote it.`;
  if (!Array.isArray(owners) || !owners.every((owner) => owner && isText(owner.uid ?? ""))) {
    return "has ownerReferences that are not a list of references";
  }
}
