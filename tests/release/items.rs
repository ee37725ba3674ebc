//! Every public item of release 0.1.0. This only has to compile; add to it, and take nothing away.

#![allow(dead_code, reason = "being named here is the test")]

fn api() {
    use sojourn::api::*;
    let _ = |it: ClaimPhase| {
        matches!(
            it,
            ClaimPhase::Pending | ClaimPhase::Waiting | ClaimPhase::Granted | ClaimPhase::Expired
        )
    };
    let _ = |it: Condition| {
        (it.kind, it.status, it.reason, it.message, it.last_transition_time, it.observed_generation)
    };
    let _ = |it: ConditionStatus| {
        matches!(it, ConditionStatus::True | ConditionStatus::False | ConditionStatus::Unknown)
    };
    let _ = |it: Fleet| {
        (
            it.algorithm,
            it.servers,
            it.timeout,
            it.service_cost,
            it.alpha,
            it.beta,
            it.speed,
            it.augmentation,
            it.movement_cost,
        )
    };
    let _ = |it: FleetAlgorithm| {
        matches!(it, FleetAlgorithm::FacilityLocation | FleetAlgorithm::MobileServers)
    };
    let _ = |it: Handoff| (it.port,);
    let _ = (Handoff::new,);
    let _ = |it: Holder| (it.name, it.uid, it.instance, it.restarts);
    let _ = |it: LabelSelector| (it.match_labels, it.match_expressions);
    let _ = |it: LastMove| (it.from, it.to, it.time, it.reason);
    let _ = |it: Link| (it.sites, it.capacity);
    let _ = |it: Location| (it.lat, it.lon, it.x, it.y);
    let _ = (Location::globe, Location::plane);
    let _ = |it: Member| (it.name, it.location, it.site, it.latencies);
    let _ = |it: Migration| (it.to, it.reason, it.start_time);
    let _ = |it: MigrationPolicy| {
        (it.handoff, it.max_concurrent, it.max_per_server, it.timeout, it.failover_after, it.paused)
    };
    let _ = |it: Motion| (it.target, it.heading, it.speed);
    let _ = |it: Movable| matches!(it, Movable::Always | Movable::OnDrain | Movable::Never);
    let _ = |it: Operator| {
        matches!(it, Operator::In | Operator::NotIn | Operator::Exists | Operator::DoesNotExist)
    };
    let _ = |it: Placement| {
        (it.algorithm, it.move_cost, it.slot, it.distance_per_cost, it.alpha, it.beta)
    };
    let _ = |it: Port| matches!(it, Port::Number(..) | Port::Name(..));
    let _ = |it: Requirement| (it.key, it.operator, it.values);
    let _ =
        |it: Scaling| (it.workload, it.min_replicas, it.max_replicas, it.spare, it.shrink_after);
    let _ = |it: Schedule| (it.period, it.offset, it.lane);
    let _ = |it: ServerPhase| {
        matches!(
            it,
            ServerPhase::Ready
                | ServerPhase::Cordoned
                | ServerPhase::Draining
                | ServerPhase::NotReady
        )
    };
    let _ = |it: ServerPoolSpec| {
        (
            it.selector,
            it.port,
            it.capacity,
            it.placement,
            it.migration,
            it.sites,
            it.links,
            it.scaling,
            it.fleet,
        )
    };
    let _ = |it: ServerPoolStatus| {
        (it.servers, it.ready_servers, it.sessions, it.pending_sessions, it.conditions)
    };
    let _ = |it: ServerSpec| {
        (
            it.pool,
            it.pod_name,
            it.address,
            it.handoff_port,
            it.site,
            it.location,
            it.capacity,
            it.cordon,
            it.drain,
        )
    };
    let _ = |it: ServerStatus| {
        (it.phase, it.address, it.position, it.sessions, it.load, it.capacity, it.conditions)
    };
    let _ = |it: ServiceCost| {
        matches!(it, ServiceCost::Uncovered | ServiceCost::OverCapacity | ServiceCost::Distance)
    };
    let _ = |it: SessionClaimSpec| (it.session, it.site, it.hold_for);
    let _ =
        |it: SessionClaimStatus| (it.phase, it.turn, it.predecessor, it.grant_time, it.conditions);
    let _ = |it: SessionPhase| {
        matches!(it, SessionPhase::Pending | SessionPhase::Assigned | SessionPhase::Migrating)
    };
    let _ = |it: SessionSpec| {
        (
            it.pool,
            it.load,
            it.load_on,
            it.cadence,
            it.location,
            it.site,
            it.latencies,
            it.members,
            it.server_selector,
            it.move_cost,
            it.movable,
            it.motion,
        )
    };
    let _ = |it: SessionStatus| {
        (
            it.phase,
            it.server,
            it.address,
            it.epoch,
            it.state_epoch,
            it.moves,
            it.holder,
            it.route,
            it.schedule,
            it.last_move,
            it.migration,
            it.conditions,
        )
    };
    let _ = |it: Site| (it.name, it.location, it.workload);
    let _ = |it: Workload| (it.api_version, it.kind, it.name);
    let _ = (crds, Server::new, ServerPool::new, Session::new, SessionClaim::new);
}

fn engine() {
    use sojourn::engine::*;
    let _ = |it: Assignment| (it.session, it.from, it.to, it.reason);
    let _ = |it: Availability| {
        matches!(
            it,
            Availability::Open
                | Availability::Outdated
                | Availability::Cordoned
                | Availability::Unready
                | Availability::Draining
                | Availability::Failed
                | Availability::Gone
        )
    };
    let _ = |it: Decision| {
        matches!(it, Decision::Assign(..) | Decision::Wait(..) | Decision::Revise(..))
    };
    let _ = |it: Demand| {
        (
            it.load,
            it.load_on,
            it.cadence,
            it.whereabouts,
            it.selector,
            it.claimed_at,
            it.move_cost,
            it.mobility,
            it.motion,
        )
    };
    let _ = |it: Exclusion| {
        matches!(
            it,
            Exclusion::Unready
                | Exclusion::Cordoned
                | Exclusion::Draining
                | Exclusion::Unselected
                | Exclusion::Claimed
                | Exclusion::Full
                | Exclusion::Unplannable
        )
    };
    let _ = |it: Gauges| {
        (it.peak, it.peak_lower_bound, it.active_servers, it.active_servers_lower_bound, it.links)
    };
    let _ = |it: Link| (it.sites, it.capacity);
    let _ = (Load::ZERO, Load::ONE, Load::new, Load::get);
    let _ = |it: Mobility| matches!(it, Mobility::Never | Mobility::OnDrain | Mobility::Always);
    let _ = |it: Motion| matches!(it, Motion::Target { .. } | Motion::Heading { .. });
    let _ = |it: Obstacle| {
        matches!(
            it,
            Obstacle::NoServers
                | Obstacle::NoMatchingServer
                | Obstacle::TooLarge
                | Obstacle::NoRoom
                | Obstacle::UnknownSite
                | Obstacle::MixedCoordinates
                | Obstacle::NoPath
        )
    };
    let _ = (Obstacle::name,);
    let _ = |it: Offer| (it.name, it.site, it.location, it.capacity, it.labels, it.availability);
    let _ = |it: Plan| matches!(it, Plan::Route(..) | Plan::Schedule(..));
    let _ = (Point::plane, Point::globe, Point::distance);
    let _ = |it: Policy| {
        (
            it.algorithm,
            it.move_cost,
            it.slot,
            it.distance_per_cost,
            it.alpha,
            it.beta,
            it.max_concurrent,
            it.max_per_server,
            it.paused,
            it.sites,
            it.links,
            it.sample_size,
        )
    };
    let _ = (Pool::gauges, Pool::servers_needed);
    let _ = (
        Pool::new,
        Pool::policy,
        Pool::set_policy,
        Pool::add_server,
        Pool::update_server,
        Pool::remove_server,
        Pool::add_session,
        Pool::update_session,
        Pool::relocate,
        Pool::remove_session,
        Pool::restore,
        Pool::unassign,
        Pool::confirm,
        Pool::cancel,
        Pool::set_suspended,
        Pool::request_move,
        Pool::start_slot,
        Pool::end_slots,
        Pool::poll,
        Pool::poll_required,
        Pool::slot,
        Pool::next_busy_slot,
        Pool::backlog,
        Pool::totals,
        Pool::server_of,
        Pool::bound_for,
        Pool::offer,
        Pool::demand,
        Pool::usage,
        Pool::hold_cost,
        Pool::exclusion,
        Pool::plan,
        Pool::flaw,
    );
    let _ = (Rate::over,);
    let _ = |it: Reason| {
        matches!(
            it,
            Reason::Placed
                | Reason::Cheaper
                | Reason::Balance
                | Reason::Pack
                | Reason::Drain
                | Reason::Failover
                | Reason::OverCapacity
                | Reason::Unselected
                | Reason::Claimed
                | Reason::Requested
        )
    };
    let _ = (Reason::name, Reason::is_optional);
    let _ = |it: Schedule| (it.period, it.offset, it.lane);
    let _ = (Selector::matches,);
    let _ = |it: Totals| {
        (
            it.hold_cost,
            it.move_cost,
            it.moves,
            it.reallocation_cost,
            it.sampled_cost,
            it.sampled_optimal_cost,
        )
    };
    let _ = |it: Usage| (it.sessions, it.pinned, it.load, it.reserved);
    let _ = |it: Whereabouts| {
        matches!(
            it,
            Whereabouts::Anywhere
                | Whereabouts::At(..)
                | Whereabouts::Site(..)
                | Whereabouts::Latencies(..)
                | Whereabouts::Group(..)
        )
    };
    use Algorithm::*;
    let _ = [
        Adaptive,
        DTrackF,
        DTrackB,
        DTrackRR,
        CTrackF,
        CTrackRR,
        Greedy,
        TargetAware,
        DirectionAware,
        Reroute,
        UnitBalance,
        CPRConstant,
        CPRLog,
        CPRLinear,
        ShortestPath,
        Preemptive,
        PreemptiveByWeight,
        Classified,
        Nearest,
        LeastLoaded,
        BoundedHash,
    ];
    let _ = (Algorithm::ALL, Algorithm::name, Algorithm::summary, Algorithm::is_baseline);
    let _ = (Cost(0.0), Cost::ZERO, Rate(0.0), Rate::ZERO, Labels::new());
    let _: (Slot, Option<ServerId>, Option<SessionId>) = (0, None, None);
    let _ = Selector::default().with("a", None).without("b", None);
}

fn handoff<A: sojourn::handoff::Application>() {
    use sojourn::handoff::*;
    let _ = (Guard::<'static, ()>::epoch, Guard::<'static, ()>::finish);
    let _ = (Handle::<()>::enter, Handle::<()>::departed);
    let _ = (Host::<A>::new, Host::<A>::serve, Host::<A>::session);
    let _ = |it: NotHere| (it.address,);
    let _ = |it: SessionInfo| (it.name, it.uid, it.epoch, it.source);
    let _: (Epoch, Bytes, BoxError) = (Epoch(0), Bytes::new(), "".into());
    let _ = (Credential::new("token"), Credential::file("file"));
}
