/**
 * @param {Socket["conn"]} engine
 * @param {Observer} observer
 */
export function observe(engine: Socket["conn"], observer: Observer): void;
/**
 * @param {Socket} socket
 * @returns {KeptSocket}
 */
export function describeSocket(socket: Socket): KeptSocket;
/**
 * @param {Socket} socket
 * @param {KeptSocket} kept
 */
export function restoreSocket(socket: Socket, { id, data, rooms, opened, recoveryId, nextAck }: KeptSocket): void;
/**
 * Calls `listener` whenever a whole packet has come on the socket's connection.
 * @param {Socket} socket
 * @param {() => void} listener
 */
export function onDecoded(socket: Socket, listener: () => void): void;
/** @param {Socket["conn"]} engine */
export function isFlushed(engine: Socket["conn"]): boolean;
export type KeptSocket = {
    id: string;
    namespace: string;
    data: any;
    rooms: string[];
    auth: object;
    opened: {
        time: string;
        issued: number;
    };
    recoveryId?: string | undefined;
    nextAck: number;
};
/**
 * Called with each socket before any middleware sees it. The promise says whether it was let in, once
 * the `connection` handlers have ended.
 */
export type Observer = (socket: Socket, admitted: Promise<boolean>) => void;
import type { Socket } from "socket.io";
