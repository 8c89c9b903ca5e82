export { NotLeaderError } from "../errors.js";
export { replicate } from "./replicate.js";
export type { Replica, ReplicaOptions } from "./types.js";
