import { isObject } from "../arguments.js";
import { ModelwatchError } from "../errors.js";
import { Refusal } from "./failure.js";
import { type Connection, get, getJson } from "./request.js";

/** A kind as the server describes it. */
export interface Served {
  readonly apiVersion: string;
  readonly kind: string;
  /** The plural, which is its name in paths and in RBAC rules. */
  readonly name: string;
  readonly namespaced: boolean;
  readonly singularName?: string;
  readonly shortNames?: readonly string[];
  readonly verbs?: readonly string[];
}

function prefixOf(apiVersion: string): string {
  return `/${apiVersion.includes("/") ? "apis" : "api"}/${apiVersion}`;
}

export async function servedIn(connection: Connection, apiVersion: string): Promise<Served[]> {
  const list = await getJson(connection, prefixOf(apiVersion));
  if (!isObject(list) || !Array.isArray(list.resources)) {
    throw new ModelwatchError(`the answer for ${prefixOf(apiVersion)} is not a list of resources`);
  }
  const unwatchable = ({ verbs }: Served): number => Number(verbs?.includes("watch") === false);
  // A subresource, such as pods/status, has its parent's kind, and so may a resource that only takes requests.
  return (list.resources as Served[])
    .filter(({ name }) => !name.includes("/"))
    .sort((a, b) => unwatchable(a) - unwatchable(b))
    .map((resource) => ({ ...resource, apiVersion }));
}

/** Throws unless an API server answers, and has finished loading its CRDs as far as it says. */
export async function checkReady(connection: Connection): Promise<void> {
  await servedIn(connection, "v1");
  await get(connection, "/readyz", {}, async () => {}).catch((error) => {
    if (!(error instanceof Refusal) || error.code >= 500) throw error;
  });
}

/** Where the objects of a kind are. A kind that the server lacks is a 404, like its objects. */
export async function discover(
  connection: Connection,
  { apiVersion, kind, namespace }: { apiVersion: string; kind: string; namespace?: string },
): Promise<string> {
  const all = await servedIn(connection, apiVersion).catch((error) => {
    if (error instanceof Refusal && error.code === 404) return [];
    throw error;
  });
  const served = all.find((it) => it.kind === kind);
  if (!served) {
    throw new Refusal(
      404,
      `it has no kind ${kind} in ${apiVersion}. Check both, or install the CRD`,
    );
  }
  if (namespace && !served.namespaced) {
    throw new ModelwatchError(`${kind} has no namespaces. Leave namespace out of its source`);
  }
  const within = namespace ? `/namespaces/${encodeURIComponent(namespace)}` : "";
  return `${prefixOf(apiVersion)}${within}/${encodeURIComponent(served.name)}`;
}

/** The kinds that names stand for, as kubectl reads them: `pods`, `deploy`, `widgets.v1.example.com`. */
export async function resolveKinds(
  connection: Connection,
  names: readonly string[],
): Promise<Served[]> {
  const asked = new Map<string, Promise<Served[]>>();
  const inVersion = (apiVersion: string): Promise<Served[]> => {
    asked.set(apiVersion, asked.get(apiVersion) ?? servedIn(connection, apiVersion));
    return asked.get(apiVersion) as Promise<Served[]>;
  };
  let versions: string[] | undefined;
  const resolve = async (name: string): Promise<Served> => {
    const [word = "", ...rest] = name.toLowerCase().split(".");
    const isNamed = (it: Served): boolean =>
      [it.name, it.singularName, it.kind.toLowerCase(), ...(it.shortNames ?? [])].includes(word);
    const within = rest.join(".");
    const core =
      within === "" || /^v1\.?$/.test(within) ? (await inVersion("v1")).find(isNamed) : undefined;
    if (core) return core;
    versions ??= await groupVersions(connection);
    let failure: unknown;
    const none = (error: unknown): Served[] => {
      failure ??= error;
      return [];
    };
    for (const apiVersion of versions) {
      const [group = "", version] = apiVersion.split("/");
      const fits = [group, `${version}.${group}`].some((it) => `${it}.`.startsWith(`${within}.`));
      // An aggregated API that is down must not hide the groups after it.
      const found = (fits || !within) && (await inVersion(apiVersion).catch(none)).find(isNamed);
      if (found) return found;
    }
    const unknown = failure ? ` A group could not be searched: ${(failure as Error).message}.` : "";
    throw new ModelwatchError(
      `The server has no kind ${name}. kubectl api-resources lists them.${unknown}`,
    );
  };
  const kinds: Served[] = [];
  for (const name of names) kinds.push(await resolve(name));
  return kinds;
}

/** In the server's order, with each group's preferred version first. */
async function groupVersions(connection: Connection): Promise<string[]> {
  type Version = { groupVersion: string };
  const { groups = [] } = (await getJson(connection, "/apis")) as {
    groups?: { preferredVersion?: Version; versions?: Version[] }[];
  };
  const all = groups.flatMap(({ preferredVersion = [], versions = [] }) =>
    [preferredVersion, versions].flat(),
  );
  return [...new Set(all.map(({ groupVersion }) => groupVersion))];
}
