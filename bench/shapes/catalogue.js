// The shapes: predicates × sorts × calls. Each can be answered at a cost that the table's size
// does not change, so a common value always has a limit, and an order that an index gives.
import { EXPIRES, itemId, ofGroup, RARE } from "./items.js";
import {
  And,
  Eq,
  EVERYTHING,
  Gt,
  Gte,
  Has,
  In,
  Lt,
  Lte,
  Match,
  Neq,
  Or,
  Selector,
  StartsWith,
} from "./terms.js";

const LIMIT = 100;

const ids = In(
  "id",
  Array.from({ length: RARE }, (_, n) => itemId(17 * n)),
);
const node = Eq("node", ofGroup(10, "node"));
const app = Match({ app: "app-11" });
const disk = Has("disk-12");
const expired = Lt("expires", RARE);
const running = Eq("phase", "Running");
const usual = Eq("namespace", "default");
const prod = Match({ env: "prod" });
const early = Lt("expires", EXPIRES.middle);

const RARE_TERMS = [
  node,
  Eq("phase", "Failed"),
  Eq("namespace", "lab"),
  Eq("owner", ofGroup(13, "owner")),
  ids,
  In(
    "node",
    [14, 15].map((group) => ofGroup(group, "node")),
  ),
  expired,
  Gte("expires", EXPIRES.high),
  And(Gte("expires", EXPIRES.middle), Lte("expires", EXPIRES.middle + RARE)),
  StartsWith("name", "job-"),
  Neq("health", "ok"),
  Neq("deleted", null),
  And(Eq("zone", "b"), Gt("rack", 999)),
  And(running, node),
  And(ids, running),
  And(running, expired),
  And(usual, app),
  And(usual, StartsWith("name", "job-")),
  And(prod, node),
  And(Eq("owner", null), disk),
  And(Gt("cpu", 2), node),
  And(running, Or(node, app)),
  Or(node, expired),
  Or(app, disk, Eq("phase", "Failed")),
  app,
  Match({ env: "prod", app: "app-16" }),
  Selector("canary"),
  Selector("tier!=edge", "app in (app-17,app-18)"),
  disk,
];

const COMMON_TERMS = [
  EVERYTHING,
  running,
  usual,
  Eq("owner", null),
  Neq("owner", null),
  Neq("phase", "Running"),
  In("phase", ["Pending", "Succeeded"]),
  early,
  Gte("expires", EXPIRES.middle),
  StartsWith("name", "web-"),
  And(usual, running),
  And(early, prod),
  Or(running, prod),
  Or(node, Has("shared")),
  prod,
  Selector("env=prod", "tier in (front,back)"),
  Selector("tier!=edge"),
  Has("shared"),
];

const INDEXED_SORTS = [
  [],
  ["-id"],
  ["name"],
  ["-expires"],
  ["phase"],
  ["-phase"],
  ["owner"],
  ["-owner"],
  ["namespace", "name"],
  ["zone", "rack"],
  ["-zone", "-rack"],
  ["zone", "-rack"],
  ["node", "-expires"],
];
const OTHER_SORTS = [["-cpu"], ["phase", "name"]];
/** For a first `page` and for `find`, which have the plan of a `list`. */
const FEW_SORTS = [[], ["name"], ["-phase"]];

function* shapesOf(term, rare) {
  const shape = (call, sort = [], more = {}) => {
    const title = [
      `${more.deep ? "deep " : ""}${call}`,
      `${rare ? "rare" : "common"} ${term.title}`,
      ...(sort.length ? [`sort ${sort.join(", ")}`] : []),
    ].join("; ");
    return { title, call, term, rare, sort, ...more };
  };
  const limit = rare ? undefined : LIMIT;
  for (const sort of rare ? [...INDEXED_SORTS, ...OTHER_SORTS] : INDEXED_SORTS) {
    yield shape("list", sort, { limit });
    yield shape("page", sort, { limit: LIMIT, deep: true });
  }
  for (const sort of FEW_SORTS) {
    yield shape("page", sort, { limit: LIMIT });
    yield shape("find", sort, { limit });
  }
  if (!rare) return;
  for (const call of ["count", "updateWhere", "deleteWhere", "reconcile"]) yield shape(call);
}

export const SHAPES = [
  ...RARE_TERMS.flatMap((term) => [...shapesOf(term, true)]),
  ...COMMON_TERMS.flatMap((term) => [...shapesOf(term, false)]),
];
